/* Encrypted pools, which live every other history too; and changes of the user's key. */
#include "reo/encryption.h"
#include "reo/store/format/format.h"
#include "tests/sim/world.h"

#define ENCRYPTED_ODDS 5
#define STRAY_BYTES_MAX 64 /* that damage may have set in a sector of zeros, or chance cleared in another */

/* The user's key is the number of the rekey, and so is the salt's first byte. */
static struct key_envelope seal(const struct world *world, uint8_t number)
{
    struct key_envelope envelope = {.cost = 1, .salt = {number}};
    REQUIRE(envelope_seal(&envelope, &world->keys.key, (struct user_key){&number, 1}, NULL) == 0);
    return envelope;
}

void choose_encryption(struct world *world)
{
    world->keys.on = world->format == FORMAT_CURRENT && mix_u64(world->seed) % ENCRYPTED_ODDS == 0;
    if (!world->keys.on)
        return;
    sim_host(world->sim).random(world->sim, &world->keys.key, sizeof world->keys.key);
    world->keys.first = seal(world, 0);
}

static bool holds_earlier_envelope(struct sim_disk *disk, uint8_t number)
{
    bool found = false;
    for (unsigned slot = 0; slot < 2; slot++) {
        const uint8_t *page = sim_disk_peek(disk, (LABEL_OFFSET + slot * LABEL_BYTES_MAX) / PAGE_BYTES);
        struct key_envelope envelope;
        if (!page || memcmp(page, "REOLABEL", 8) != 0)
            continue;
        envelope_decode(&(struct decoder){.bytes = page, .size = PAGE_BYTES, .used = 36}, &envelope);
        found |= envelope.salt[0] < number;
    }
    return found;
}

void rekey(struct process *process)
{
    struct world *world = process->world;
    if (world->keys.tried == UINT8_MAX)
        return;
    uint8_t number = ++world->keys.tried;
    struct key_envelope envelope = seal(world, number);
    struct error err;
    note(world, "REKEY to %u", number);
    if (with(world, WITH_CRASHES) && !world->beyond && one_in(world, 2))
        sim_strike_after(world->sim, below(world, 4 * world->drive_count), cut_power, world);
    int status = pool_rekey(process->pool, &envelope, &err);
    if (!alive(process))
        reached("sim: crash during a rekey");
    if (!succeeded(process, "pool_rekey", status, &err) || !alive(process))
        return;
    world->keys.acknowledged = number;
    reached("sim: rekey");
    for (const struct drive *drive = world->drives; drive < world->drives + world->drive_count; drive++) {
        if (drive->in_pool && !drive->faulty && !drive->tainted && !world->beyond && !world->no_room &&
            holds_earlier_envelope(drive->disk, number))
            violation(world, "%s still has the key under an earlier one of the user's", drive->disk->name);
    }
}

/* What is written in the clear is mostly zeros, but for users' random data. */
static void verify_ciphertext(const struct world *world, struct sim_disk *disk)
{
    for (size_t i = 0; i < sim_disk_page_count(disk); i++) {
        uint64_t number = sim_disk_page_number(disk, i);
        const uint8_t *page = number >= world->areas[AREA_IMAGES].first ? sim_disk_peek(disk, number) : NULL;
        size_t zeros = 0;
        for (size_t at = 0; page && at < SECTOR_BYTES; at++)
            zeros += !page[at];
        if (zeros > STRAY_BYTES_MAX && zeros < SECTOR_BYTES - STRAY_BYTES_MAX)
            violation(world, "page %" PRIu64 " of %s is not ciphertext", number, disk->name);
    }
}

void verify_encryption(struct process *process)
{
    struct world *world = process->world;
    const struct key_envelope *envelope = pool_envelope(process->pool);
    if (!envelope != !world->keys.on)
        violation(world, "the pool is %s", envelope ? "encrypted unasked" : "no longer encrypted");
    if (!envelope)
        return;
    uint8_t number = envelope->salt[0];
    struct pool_key key;
    if (number > world->keys.tried || envelope_open(envelope, (struct user_key){&number, 1}, &key, NULL) != 0)
        violation(world, "none of the user's keys opens the pool");
    if (number < world->keys.acknowledged && !world->force)
        violation(world, "rekey %u was undone", world->keys.acknowledged);
    world->keys.acknowledged = (uint8_t)min_u64(world->keys.acknowledged, number);
    const struct drive *drive = &world->drives[below(world, world->drive_count)];
    if (!drive->tainted) /* a misdirected label is in the clear */
        verify_ciphertext(world, drive->disk);
    reached("sim: encrypted pool opened");
}
