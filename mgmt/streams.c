/* Routes that send and receive snapshots. A stream travels a piece to a request, so that every request is
 * bounded. */
#include "mgmt/handlers.h"

#include <inttypes.h>

#define PLAN_PIECES 1024

/* Holds the snapshot that "from" names, if any, while `run` runs. */
static int with_base(struct api_call *call, int (*run)(struct api_call *, struct volume *))
{
    const char *name = field_text_or_null(call->arguments, "from");
    struct volume *base;
    if (!name)
        return run(call, NULL);
    int status = call_find_volume(call, name, &base);
    if (status)
        return status;
    if (!volume_info(base)->parent_id || base == call->volume)
        return error_set(call->err, EINVAL, "a stream goes from another snapshot, and %.130s is none", name);
    if (volume_info(base)->block_bytes != volume_info(call->volume)->block_bytes)
        return error_set(call->err, EINVAL, "%.130s has another block size", name);
    volume_hold(base);
    status = run(call, base);
    volume_drop(base);
    return status;
}

static json_t *stream_name(const struct stream_start *start)
{
    return json_format("%016" PRIx64, stream_id(start));
}

static int plan_from(struct api_call *call, struct volume *base)
{
    struct stream_start start = stream_describe(call->volume, base);
    uint64_t offset = 0, *ends = must_alloc(PLAN_PIECES * sizeof *ends);
    size_t count = PLAN_PIECES;
    int status = argument_size(call, "offset", &offset);
    status = status ? status : stream_plan(call->volume, base, offset, ends, &count, call->err);
    call->reply =
        json_pack("{sosI}", "stream", stream_name(&start), "size_bytes", (json_int_t)start.size_bytes);
    json_t *list = set_array(call->reply, "ends");
    for (size_t i = 0; i < count; i++)
        json_array_append_new(list, json_integer((json_int_t)ends[i]));
    free(ends);
    return status;
}

int plan_stream(struct api_call *call)
{
    return with_base(call, plan_from);
}

static int give_piece_from(struct api_call *call, struct volume *base)
{
    struct stream_start start = stream_describe(call->volume, base);
    json_t *name = stream_name(&start);
    bool same = json_equal(name, json_object_get(call->arguments, "stream"));
    json_decref(name);
    if (!same)
        return error_set(call->err, ENOENT,
                         "a snapshot of that stream has been replaced by another of its name");
    uint64_t offset = 0, end = 0;
    int status = argument_size(call, "offset", &offset);
    if (status || (status = argument_size(call, "end", &end)))
        return status;
    if (json_object_get(call->arguments, "end"))
        return stream_data_piece(call->volume, base, offset, end, &call->piece, call->err);
    call->piece = stream_start_piece(&start);
    return 0;
}

int give_piece(struct api_call *call)
{
    return with_base(call, give_piece_from);
}

static void reply_receipt(struct api_call *call, const struct receipt_status *receipt)
{
    call->reply = json_object();
    set_number(call->reply, "id", receipt->id);
    json_object_set_new(call->reply, "snapshot", json_format("%s@%s", receipt->volume, receipt->snapshot));
    set_number(call->reply, "size_bytes", receipt->size_bytes);
    set_number(call->reply, "offset", receipt->offset);
}

/* A replica's readers may stay, as a writable volume's may not. */
static struct volume *writable_target(struct api_call *call, const struct receipt_status *receipt)
{
    struct volume *volume = volume_by_id(call->pool, receipt->volume_id);
    return volume && !volume_info(volume)->replica_of ? volume : NULL;
}

int begin_receipt(struct api_call *call)
{
    struct receipt_status receipt;
    int status =
        receipt_begin(call->pool, field_text(call->path, "name"), (const uint8_t *)call->request->body,
                      call->request->body_length, &receipt, call->err);
    if (status)
        return status;
    struct volume *volume = writable_target(call, &receipt);
    if (volume && (status = call_guard(call, "receive into", volume, false)))
        (void)receipt_drop(call->pool, receipt.id, NULL);
    reply_receipt(call, &receipt);
    return status;
}

static int find_receipt(struct api_call *call, struct receipt_status *receipt)
{
    uint64_t id;
    const char *text = field_text(call->path, "receipt");
    return number_parse(text, &id)
               ? receipt_find(call->pool, id, receipt, call->err)
               : error_set(call->err, EINVAL, "\"%.40s\" is not the id of a receipt", text);
}

int take_piece(struct api_call *call)
{
    struct receipt_status receipt;
    int status = find_receipt(call, &receipt);
    if (status ||
        (status = receipt_add(call->pool, receipt.id, (const uint8_t *)call->request->body,
                              call->request->body_length, call->err)) ||
        (status = find_receipt(call, &receipt)))
        return status;
    reply_receipt(call, &receipt);
    return 0;
}

static int finish_guarded(struct api_call *call, struct volume *volume, struct receipt_status *receipt)
{
    volume_hold(volume);
    call->host->exports->hold_newcomers(call->host->context, volume, true);
    int status = call_guard(call, "receive into", volume, false);
    if (status)
        (void)receipt_drop(call->pool, receipt->id, NULL);
    else
        status = receipt_finish(call->pool, receipt->id, receipt, call->err);
    call->host->exports->hold_newcomers(call->host->context, volume, false);
    volume_drop(volume);
    return status;
}

int finish_receipt(struct api_call *call)
{
    struct receipt_status receipt;
    int status = find_receipt(call, &receipt);
    if (status)
        return status;
    struct volume *volume = writable_target(call, &receipt);
    if ((status = volume ? finish_guarded(call, volume, &receipt)
                         : receipt_finish(call->pool, receipt.id, &receipt, call->err)))
        return status;
    reply_receipt(call, &receipt);
    if (receipt.saved[0]) {
        json_object_set_new(call->reply, "saved", json_format("%s@%s", receipt.volume, receipt.saved));
        call_note(call, "%s is a replica now; its state before is %s", receipt.volume, receipt.saved);
    } else if (!receipt.volume_id) {
        call_note(call, "%s received", receipt.volume);
    }
    return 0;
}

int drop_receipt(struct api_call *call)
{
    struct receipt_status receipt;
    int status = find_receipt(call, &receipt);
    return status ? status : receipt_drop(call->pool, receipt.id, call->err);
}
