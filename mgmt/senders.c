/* The record: a magic number (4 bytes), a version (2), the token's name and `first_id`. */
#include "mgmt/senders.h"

#include "reo/base/codec.h"

#define SENDER_MAGIC 0x444e5352 /* "RSND" */
#define SENDER_VERSION 1
#define ACTIVE_RECEIPT_SECONDS 600

int sender_read(struct pool *pool, uint64_t volume_id, struct sender *sender, struct error *err)
{
    uint64_t id = volume_id;
    struct decoder in = {0};
    struct error cause = {0};
    void *bytes;
    *sender = (struct sender){0};
    int status = record_next(pool, RECORD_SENDER, &id, &bytes, &in.size, &cause);
    if (status)
        return status == ENOENT ? 0 : error_set(err, status, "%s", cause.message);
    in.bytes = bytes;
    if (id == volume_id && get_uint(&in, 4) == SENDER_MAGIC && get_uint(&in, 2) == SENDER_VERSION) {
        get_text(&in, sender->token, sizeof sender->token);
        sender->first_id = get_varint(&in);
    }
    if (in.failed)
        *sender = (struct sender){0};
    free(bytes);
    return 0;
}

int sender_write(struct pool *pool, uint64_t volume_id, const struct sender *sender, struct error *err)
{
    uint8_t bytes[2 * NAME_BYTES];
    struct encoder out = {.bytes = bytes, .size = sizeof bytes};
    if (sender) {
        put_uint(&out, SENDER_MAGIC, 4);
        put_uint(&out, SENDER_VERSION, 2);
        put_text(&out, sender->token);
        put_varint(&out, sender->first_id);
    }
    return record_put(pool, RECORD_SENDER, volume_id, bytes, out.used, err);
}

static bool is_admin(const struct api_call *call)
{
    return call->request->caller.role == ROLE_ADMIN;
}

static bool is_caller(const struct api_call *call, const struct sender *sender)
{
    return sender->token[0] && strcmp(sender->token, call->request->caller.token) == 0;
}

int call_check_sender(struct api_call *call, uint64_t volume_id)
{
    struct sender sender;
    int status = sender_read(call->pool, volume_id, &sender, call->err);
    const struct volume *volume = volume_by_id(call->pool, volume_id);
    if (status)
        return status;
    if (!volume)
        return error_set(call->err, ENOENT, "the volume has been deleted");
    const struct volume_info *info = volume_info(volume);
    if (is_caller(call, &sender) || (is_admin(call) && info->replica_of))
        return 0;
    error_format(call->err, API_FORBIDDEN, "%s/%s %s", call->hosted->name, info->name,
                 info->replica_of ? "is not a replica that this token made"
                                  : "is writable: it was promoted, or never was a replica");
    error_next(call->err, "if it is to follow this sender, reoctl replication accept %s/%s --token %s",
               call->hosted->name, info->name, call->request->caller.token);
    return API_FORBIDDEN;
}

int call_check_receipt(struct api_call *call, const struct receipt_status *receipt)
{
    struct sender sender;
    if (is_admin(call))
        return 0;
    int status = sender_read(call->pool, receipt->volume_id ? receipt->volume_id : receipt->draft_id, &sender,
                             call->err);
    return status || is_caller(call, &sender)
               ? status
               : error_set(call->err, API_FORBIDDEN, "that stream is not this token's");
}

static bool receipt_is_making(const struct receipt_status *receipt, const char *name)
{
    return !receipt->volume_id && receipt->idle_seconds <= ACTIVE_RECEIPT_SECONDS &&
           strcmp(receipt->volume, name) == 0;
}

int call_check_first_copy(struct api_call *call, const char *name, const json_t *identities)
{
    struct receipt_status other;
    for (uint64_t id = 0; receipt_after(call->pool, id, &other); id = other.id) {
        if (!receipt_is_making(&other, name))
            continue;
        char identity[2 * UUID_BYTES + 1];
        hex_format(other.identity, UUID_BYTES, identity);
        for (size_t i = 0; i < json_array_size(identities); i++)
            if (strcmp(item_text(identities, i), identity) == 0)
                return 0;
        error_format(call->err, EBUSY, "another volume is on its way to %s/%s", call->hosted->name, name);
        error_next(call->err, "unless the replica gets another name with --as, see reoctl receipt list %s",
                   call->hosted->name);
        return EBUSY;
    }
    return 0;
}

/* A new stream takes the place of any other for its name. */
static int check_no_rival(struct api_call *call, const char *name)
{
    struct receipt_status other;
    for (uint64_t id = 0; receipt_after(call->pool, id, &other); id = other.id) {
        struct sender sender;
        if (!receipt_is_making(&other, name))
            continue;
        int status = sender_read(call->pool, other.draft_id, &sender, call->err);
        if (status)
            return status;
        if (sender.token[0] && !is_caller(call, &sender))
            return error_set(call->err, EBUSY, "another token is sending a volume %s/%s", call->hosted->name,
                             name);
    }
    return 0;
}

int call_check_begin(struct api_call *call, const char *name)
{
    if (is_admin(call))
        return 0;
    int status = name_check("volume", name, call->err);
    const struct volume *volume = status ? NULL : volume_find(call->pool, name);
    if (status)
        return status;
    return volume ? call_check_sender(call, volume_info(volume)->id) : check_no_rival(call, name);
}

/* Ids are never reused, so the records of what is gone cost only room. A draft is found by its id too. */
static void sweep(struct pool *pool)
{
    size_t length;
    void *bytes;
    for (uint64_t id = 0; record_next(pool, RECORD_SENDER, &id, &bytes, &length, NULL) == 0; id++) {
        free(bytes);
        if (!volume_by_id(pool, id))
            (void)sender_write(pool, id, NULL, NULL);
    }
}

int call_claim_receipt(struct api_call *call, const struct receipt_status *receipt)
{
    struct sender sender = {0};
    if (receipt->volume_id)
        return 0;
    sweep(call->pool);
    text_copy(sender.token, sizeof sender.token, call->request->caller.token);
    return sender_write(call->pool, receipt->draft_id, &sender, call->err);
}

int call_dismiss_sender(struct api_call *call, uint64_t volume_id)
{
    struct sender sender;
    struct receipt_status receipt;
    int status = sender_read(call->pool, volume_id, &sender, call->err);
    if (status || !sender.token[0] || (status = sender_write(call->pool, volume_id, NULL, call->err)))
        return status;
    for (uint64_t id = 0; receipt_after(call->pool, id, &receipt); id = receipt.id)
        if (receipt.volume_id == volume_id)
            (void)receipt_drop(call->pool, receipt.id, NULL);
    return 0;
}
