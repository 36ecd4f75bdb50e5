#include "mgmt/replication/snapshots.h"

#include <fnmatch.h>
#include <inttypes.h>
#include <openssl/rand.h>
#include <stdio.h>
#include <time.h>

#define DIGITS_2 "[0-9][0-9]"
#define DIGITS_6 DIGITS_2 DIGITS_2 DIGITS_2
#define HEX_4 "[0-9a-f][0-9a-f][0-9a-f][0-9a-f]"
#define NAME_PATTERN "repl-" DIGITS_2 DIGITS_6 "-" DIGITS_6 "-" HEX_4 HEX_4

void replication_snapshot_name(uint64_t unix_seconds, char name[NAME_BYTES])
{
    time_t when = (time_t)unix_seconds;
    struct tm parts = {0};
    uint32_t salt;
    REQUIRE(RAND_bytes((unsigned char *)&salt, sizeof salt) == 1);
    gmtime_r(&when, &parts);
    size_t length = strftime(name, NAME_BYTES, "repl-%Y%m%d-%H%M%S", &parts);
    snprintf(name + length, NAME_BYTES - length, "-%08" PRIx32, salt);
}

bool is_replication_snapshot(const struct volume *snapshot)
{
    return fnmatch(NAME_PATTERN, volume_info(snapshot)->name, 0) == 0;
}

bool snapshot_was_received(const struct volume *snapshot)
{
    return memcmp(volume_info(snapshot)->identity, volume_info(snapshot)->uuid, UUID_BYTES) != 0;
}

struct volume *child_after(struct pool *pool, uint64_t volume_id, uint64_t id)
{
    struct volume *other = volume_after(pool, max_u64(id, volume_id));
    while (other && volume_info(other)->parent_id != volume_id)
        other = volume_after(pool, volume_info(other)->id);
    return other;
}

struct volume *snapshot_named(const struct volume *volume, const char *name)
{
    char full_name[2 * NAME_BYTES];
    snprintf(full_name, sizeof full_name, "%s@%s", volume_info(volume)->name, name);
    return volume_find(volume_pool(volume), full_name);
}

bool snapshot_has_hold(const struct volume *snapshot, const char *tag)
{
    const char *held;
    for (size_t i = 0; (held = snapshot_hold_tag(snapshot, i)); i++)
        if (strcmp(held, tag) == 0)
            return true;
    return false;
}

int snapshots_release(struct pool *pool, uint64_t volume_id, const char *tag, uint64_t except,
                      struct error *err)
{
    struct volume *snapshot;
    for (uint64_t id = 0; (snapshot = child_after(pool, volume_id, id));) {
        id = volume_info(snapshot)->id;
        int status =
            id != except && snapshot_has_hold(snapshot, tag) ? snapshot_release(snapshot, tag, err) : 0;
        if (status && status != ENOENT)
            return status;
    }
    return 0;
}
