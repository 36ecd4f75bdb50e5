/*
 * A replication's record: a magic number (4 bytes), a version (2), and then the fields in the order of
 * encode(), as varints and texts. Readers ignore what follows.
 */
#include "mgmt/replication/state.h"

#include "reo/base/codec.h"

#include <inttypes.h>

#define REPLICATION_MAGIC 0x4c505252 /* "RRPL" */
#define REPLICATION_VERSION 1

static void encode(const struct replication *replication, struct encoder *out)
{
    put_uint(out, REPLICATION_MAGIC, 4);
    put_uint(out, REPLICATION_VERSION, 2);
    put_text(out, replication->remote);
    put_text(out, replication->far_pool);
    put_text(out, replication->far_pool_id);
    put_varint(out, replication->terms.every_seconds);
    put_varint(out, replication->terms.bytes_per_second);
    put_text(out, replication->terms.keep);
    put_varint(out, replication->taken);
    put_varint(out, replication->delivered);
    put_varint(out, replication->wanted);
    put_varint(out, replication->created_at);
    put_varint(out, replication->taken_at);
    put_varint(out, replication->delivered_at);
    put_text(out, replication->snapshot);
    put_varint(out, replication->count);
    for (size_t i = 0; i < replication->count; i++) {
        const struct replicated_volume *volume = &replication->volumes[i];
        put_varint(out, volume->id);
        put_text(out, volume->far_name);
        put_text(out, volume->far_uuid);
        put_varint(out, volume->last_sent_bytes);
    }
}

/* A release that does not know replication may have deleted some of the volumes. */
static bool decode_volumes(struct replication *replication, struct decoder *in)
{
    uint64_t count = get_varint(in);
    if (count > GROUP_VOLUMES_MAX)
        return false;
    while (count--) {
        struct replicated_volume *volume = &replication->volumes[replication->count];
        volume->id = get_varint(in);
        get_text(in, volume->far_name, sizeof volume->far_name);
        get_text(in, volume->far_uuid, sizeof volume->far_uuid);
        volume->last_sent_bytes = get_varint(in);
        replication->count += volume_by_id(replication->replicator->pool, volume->id) != NULL;
    }
    return !in->failed;
}

static bool decode(struct replication *replication, struct decoder *in)
{
    if (get_uint(in, 4) != REPLICATION_MAGIC || get_uint(in, 2) != REPLICATION_VERSION)
        return false;
    get_text(in, replication->remote, sizeof replication->remote);
    get_text(in, replication->far_pool, sizeof replication->far_pool);
    get_text(in, replication->far_pool_id, sizeof replication->far_pool_id);
    replication->terms.every_seconds = get_varint(in);
    replication->terms.bytes_per_second = get_varint(in);
    get_text(in, replication->terms.keep, sizeof replication->terms.keep);
    replication->taken = get_varint(in);
    replication->delivered = get_varint(in);
    replication->wanted = get_varint(in);
    replication->created_at = get_varint(in);
    replication->taken_at = get_varint(in);
    replication->delivered_at = get_varint(in);
    get_text(in, replication->snapshot, sizeof replication->snapshot);
    return decode_volumes(replication, in);
}

int replications_load(struct replicator *replicator, void (*found)(struct replication *), struct error *err)
{
    int damage = 0, status;
    size_t length;
    void *bytes;
    struct error cause = {0};
    for (uint64_t id = 0;
         !(status = record_next(replicator->pool, RECORD_REPLICATION, &id, &bytes, &length, &cause)); id++) {
        struct replication *replication = replication_new(replicator);
        bool readable = decode(replication, &(struct decoder){.bytes = bytes, .size = length});
        free(bytes);
        replication->id = id;
        if (!readable)
            damage = error_set(err, ENOTSUP, "its record %" PRIu64 " is of a later release", id);
        if (readable && replication->count)
            found(replication);
        else
            free(replication);
    }
    return status == ENOENT ? damage : error_set(err, status, "%s", cause.message);
}

int replication_save(struct replication *replication, struct error *err)
{
    struct encoder out = {.bytes = must_alloc(RECORD_BYTES_MAX), .size = RECORD_BYTES_MAX};
    turnstile_enter(&replication->saving);
    if (replication->count)
        encode(replication, &out);
    REQUIRE(!out.failed);
    int status = record_put(replication->replicator->pool, RECORD_REPLICATION, replication->id, out.bytes,
                            out.used, err);
    turnstile_leave(&replication->saving);
    free(out.bytes);
    return status;
}
