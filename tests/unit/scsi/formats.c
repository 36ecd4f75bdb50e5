/* What pools and other gateways hold must stay readable, also with what a later version may add. */
#include "server/block/state.h"
#include "tests/unit/scsi/host.h"

#include <stdio.h>
#include <unistd.h>

/* A literal for each field. Both kinds of record have a flag that is not known, and bytes after their end. */
/* clang-format off */
#define ADDED "\x01\x02\x03"
#define POOL_ID "0123456789abcdef"
#define ENTRY(version, name)                                                        \
    "\x40\0\0\0" "REGT" version "\x07\0\0\0\0\0\0\0" "\x01\0" name "\x05\0iqn." name \
    "\x01\0" "\x03\0::1" "\0\0" "\x01\0u" "\x09\0\0\0\0\0\0\0" "\x01\0s"             \
    "\x01\0" "\x05\0" "\x02\0\0\0\0\0\0\0" "\x01\x80" ADDED

static const char description[] =
    "REGS" "\x01\0" POOL_ID "\x04\0tank"
    ENTRY("\x01\0", "a") ENTRY("\x03\0", "b") ENTRY("\x01\0", "c") "\0\0\0\0" ADDED;

static const char reservations[] =
    "REPR" "\x01\0" "\x01\x80" "\x05\0\0\0" "\x03" "\x01\0"
    "\x2a\0\0\0\0\0\0\0" "\x16\0iqn.2026-01.test:alice" "\x80\x01\0\0\0\0" "\x01\0" "\x01" ADDED;
/* clang-format on */

static char directory[32], said[1024];
static unsigned changes;

static void store_reservations(struct rig *own)
{
    REQUIRE(record_put(own->pool, RECORD_RESERVATION, volume_info(own->volumes[0])->id, reservations,
                       sizeof reservations - 1, NULL) == 0);
}

TEST(reservations_are_read_past_additions)
{
    begin(16 * MIB, 512);
    rig_run(rig, store_reservations);
    rig_power_cycle(rig);
    GOOD(send_cdb(CDB(0x5e, 1, 0, 0, 0, 0, 0, 0, 24), SCSI_DATA_IN, 24));
    CU_ASSERT(get_be(data + 8, 8) == 42 && data[21] == EXCLUSIVE_ACCESS);
    GOOD(read_blocks(0, 1));
    sender = &bob;
    EXPECT(read_blocks(0, 1), CONFLICT);
}

static void note(void *context, const char *text)
{
    (void)context;
    snprintf(said + strlen(said), sizeof said - strlen(said), "%s\n", text);
}

static void count_change(void *context, struct pool *pool)
{
    (void)context, (void)pool;
    changes++;
}

static const char *inside(const char *name)
{
    static char path[64];
    snprintf(path, sizeof path, "%s/%s", directory, name);
    return path;
}

static void check_mirror(struct gateway *gateway)
{
    const struct site *site = site_by_id(gateway, (const uint8_t *)POOL_ID);
    const struct target *target = site ? target_by_name(site, "c") : NULL;
    REQUIRE(target);
    CU_ASSERT(target_by_name(site, "a") && !target_by_name(site, "b"));
    CU_ASSERT(target->id == 7 && !strcmp(target->iqn, "iqn.c") && target->access.secret_id == 9);
    CU_ASSERT(!strcmp(target->access.chap_user, "u") && !strcmp(target->access.chap_secret, "s"));
    CU_ASSERT(access_admits(&target->access, "any", "::1") && !access_admits(&target->access, "any", "::2"));
    CU_ASSERT(target->export_count == 1 && target->exports->number == 5 && target->exports->volume_id == 2 &&
              target->exports->read_only);
}

static void mirror_and_attach(struct rig *own)
{
    struct gateway *gateway = gateway_create(&(struct gateway_options){sim_sched(own->sim), .event = note});
    REQUIRE(gateway_keep_secrets(gateway, directory, NULL) == 0);
    gateway_join(gateway, 1, &(struct gateway_cluster){.targets_changed = count_change});
    REQUIRE(remove(inside("chap")) == 0); /* new rules apply even if their secret cannot be kept */
    CU_ASSERT(gateway_mirror(gateway, description, sizeof description - 1, NULL) == 0);
    CU_ASSERT(strstr(said, "cannot read") && strstr(said, "cannot keep the CHAP secret"));
    check_mirror(gateway);

    size_t length;
    void *again = gateway_describe(gateway, (const uint8_t *)POOL_ID, &length);
    for (size_t cut = 0; cut < length; cut++)
        CU_ASSERT(gateway_mirror(gateway, again, cut, NULL) == EINVAL);
    CU_ASSERT(gateway_mirror(gateway, again, length, NULL) == 0);
    check_mirror(gateway);
    free(again);

    /* A pool that is opened again may have other targets than its mirrors have. */
    CU_ASSERT(gateway_attach(gateway, own->pool, NULL) == 0 && changes == 1);
    gateway_stop(gateway);
}

TEST(mirror_takes_every_target_that_it_can_read)
{
    begin(16 * MIB, 512);
    text_copy(directory, sizeof directory, "/tmp/reo-mirror.XXXXXX");
    MUST(mkdtemp(directory));
    rig_run(rig, mirror_and_attach);
    CU_ASSERT(!remove(directory));
}
