/* Routes that send and receive snapshots. A stream travels a piece to a request, so that every request is
 * bounded. */
#include "mgmt/handlers.h"
#include "mgmt/replication/snapshots.h"
#include "mgmt/senders.h"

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

static json_t *receipt_json(const struct receipt_status *receipt)
{
    json_t *object = json_object();
    set_number(object, "id", receipt->id);
    json_object_set_new(object, "snapshot", json_format("%s@%s", receipt->volume, receipt->snapshot));
    set_number(object, "size_bytes", receipt->size_bytes);
    set_number(object, "offset", receipt->offset);
    set_number(object, "idle_seconds", receipt->idle_seconds);
    if (receipt->saved[0])
        json_object_set_new(object, "saved", json_format("%s@%s", receipt->volume, receipt->saved));
    return object;
}

int list_receipts(struct api_call *call)
{
    struct receipt_status receipt;
    call->reply = json_object();
    json_t *list = set_array(call->reply, "receipts");
    for (uint64_t id = 0; receipt_after(call->pool, id, &receipt); id = receipt.id)
        json_array_append_new(list, receipt_json(&receipt));
    return 0;
}

/* A replica's readers may stay, as a writable volume's may not. */
static struct volume *writable_target(struct api_call *call, const struct receipt_status *receipt)
{
    struct volume *volume = volume_by_id(call->pool, receipt->volume_id);
    return volume && !volume_info(volume)->replica_of ? volume : NULL;
}

int begin_receipt(struct api_call *call)
{
    const char *name = field_text(call->path, "name");
    struct receipt_status receipt;
    int status = call_check_begin(call, name);
    if (status || (status = receipt_begin(call->pool, name, (const uint8_t *)call->request->body,
                                          call->request->body_length, &receipt, call->err)))
        return status;
    struct volume *volume = writable_target(call, &receipt);
    status = volume ? call_guard(call, "receive into", volume, false) : call_claim_receipt(call, &receipt);
    if (status && !receipt.offset)
        (void)receipt_drop(call->pool, receipt.id, NULL);
    call->reply = receipt_json(&receipt);
    return status;
}

static int read_receipt_id(const char *text, uint64_t *id, struct error *err)
{
    return number_parse(text, id) && *id
               ? 0
               : error_set(err, EINVAL, "\"%.40s\" is not the id of a receipt", text);
}

static int find_receipt(struct api_call *call, const char *text, struct receipt_status *receipt)
{
    uint64_t id;
    int status = read_receipt_id(text, &id, call->err);
    status = status ? status : receipt_find(call->pool, id, receipt, call->err);
    return status ? status : call_check_receipt(call, receipt);
}

int take_piece(struct api_call *call)
{
    struct receipt_status receipt;
    int status = find_receipt(call, field_text(call->path, "receipt"), &receipt);
    if (status ||
        (status = receipt_add(call->pool, receipt.id, (const uint8_t *)call->request->body,
                              call->request->body_length, call->err)) ||
        (status = receipt_find(call->pool, receipt.id, &receipt, call->err)))
        return status;
    call->reply = receipt_json(&receipt);
    return 0;
}

/* No initiator may come to a writable volume between its guard and the finish. */
static int finish_guarded(struct api_call *call, struct receipt_status *receipts, size_t count)
{
    struct volume *writable[GROUP_VOLUMES_MAX];
    uint64_t ids[GROUP_VOLUMES_MAX] = {0};
    size_t held = 0;
    int status = 0;
    for (size_t i = 0; !status && i < count; i++) {
        ids[i] = receipts[i].id;
        struct volume *volume = writable_target(call, &receipts[i]);
        if (!volume)
            continue;
        volume_hold(writable[held++] = volume);
        call->host->exports->hold_newcomers(call->host->context, volume, true);
        status = call_guard(call, "receive into", volume, false);
    }
    status = status ? status : receipts_finish(call->pool, ids, count, receipts, call->err);
    while (held--) {
        call->host->exports->hold_newcomers(call->host->context, writable[held], false);
        volume_drop(writable[held]);
    }
    for (size_t i = 0; !status && i < count; i++) {
        if (receipts[i].saved[0])
            call_note(call, "%s is a replica now; its state before is %s", receipts[i].volume,
                      receipts[i].saved);
        else if (!receipts[i].volume_id)
            call_note(call, "%s received", receipts[i].volume);
    }
    return status;
}

int finish_receipt(struct api_call *call)
{
    struct receipt_status receipt;
    int status = find_receipt(call, field_text(call->path, "receipt"), &receipt);
    if (!status && !(status = finish_guarded(call, &receipt, 1)))
        call->reply = receipt_json(&receipt);
    return status;
}

/* This is replication's, so not even an admin's token overwrites a volume that has not accepted it. */
static int find_in_group(struct api_call *call, const char *id, struct receipt_status *receipts, size_t index)
{
    int status = find_receipt(call, id, &receipts[index]);
    for (size_t i = 0; !status && i < index; i++)
        if (receipts[i].id == receipts[index].id)
            status = error_set(call->err, EINVAL, "the receipt %.40s is named twice", id);
    return status || !receipts[index].volume_id ? status : call_check_sender(call, receipts[index].volume_id);
}

int finish_receipts(struct api_call *call)
{
    const json_t *ids = json_object_get(call->arguments, "receipts");
    struct receipt_status receipts[GROUP_VOLUMES_MAX];
    size_t count = json_array_size(ids);
    if (!count || count > GROUP_VOLUMES_MAX)
        return error_set(call->err, EINVAL, "name from 1 to %d receipts", GROUP_VOLUMES_MAX);
    int status = 0;
    for (size_t i = 0; !status && i < count; i++)
        status = find_in_group(call, item_text(ids, i), receipts, i);
    if (status || (status = finish_guarded(call, receipts, count)))
        return status;
    call->reply = json_object();
    json_t *list = set_array(call->reply, "receipts");
    for (size_t i = 0; i < count; i++)
        json_array_append_new(list, receipt_json(&receipts[i]));
    return 0;
}

/* Also one that waits to be resumed, which takes no pieces meanwhile. */
int drop_receipt(struct api_call *call)
{
    struct receipt_status receipt;
    uint64_t id;
    int status = read_receipt_id(field_text(call->path, "receipt"), &id, call->err);
    if (status)
        return status;
    if (!receipt_after(call->pool, id - 1, &receipt) || receipt.id != id) {
        error_format(call->err, ENOENT, "that stream is no longer being received");
        error_next(call->err, "see reoctl receipt list %s", call->hosted->name);
        return ENOENT;
    }
    status = call_check_receipt(call, &receipt);
    return status ? status : receipt_drop(call->pool, id, call->err);
}
