/*
 * LUN numbers, and the memory of those that were freed.
 *
 * An initiator that has opened a LUN goes on writing to its IQN and number, also after it has reconnected,
 * and nothing in a command says which volume it means. So a freed number is kept for its volume, by IQN,
 * because a target that is made again has the same one. Another volume gets it only when no other number is
 * left or the user names it, and then only if no session that knew it can be alive, or by force.
 *
 * The record is written before the target's, so a crash may leave an entry for a number that is in use.
 * Loading drops those.
 */
#include "server/block/state.h"

#define FREED_MAGIC 0x46474552 /* "REGF" */
#define FREED_VERSION 1
#define FREED_RECORD 1
#define FLAG_KNOWN 1
#define FREED_MAX 3072
#define FREED_BYTES 20
/* How long initiators get to come back and be seen: what open-iscsi waits by default. */
#define RECONNECT_TIME (120 * SECOND)

_Static_assert(8 + FREED_MAX * FREED_BYTES <= RECORD_BYTES_MAX, "they have to fit one record");

static uint64_t hash_of(const struct target *target)
{
    return target_hash(0, target->iqn);
}

static struct freed *find(const struct site *site, uint64_t iqn_hash, unsigned number)
{
    for (size_t i = 0; i < site->freed_count; i++)
        if (site->freed[i].iqn_hash == iqn_hash && site->freed[i].number == number)
            return &site->freed[i];
    return NULL;
}

static void forget(struct site *site, struct freed *freed)
{
    if (freed)
        memmove(freed, freed + 1, (site->freed + --site->freed_count - freed) * sizeof *freed);
}

static void remember(struct site *site, struct freed freed)
{
    forget(site, find(site, freed.iqn_hash, freed.number));
    if (site->freed_count == FREED_MAX) {
        size_t at = 0;
        while (at < FREED_MAX && site->freed[at].known)
            at++;
        forget(site, &site->freed[at % FREED_MAX]);
    }
    site->freed = must_realloc(site->freed, (site->freed_count + 1) * sizeof freed);
    site->freed[site->freed_count++] = freed;
}

static bool decode(struct site *site, struct decoder *in)
{
    if (get_uint(in, 4) != FREED_MAGIC || get_uint(in, 2) != FREED_VERSION)
        return false;
    for (size_t count = get_uint(in, 2); count && !in->failed; count--) {
        struct freed freed = {.iqn_hash = get_uint(in, 8)};
        freed.number = get_uint(in, 2);
        freed.volume_id = get_uint(in, 8);
        freed.known = get_uint(in, 2) & FLAG_KNOWN;
        in->failed |= freed.number > TARGET_LUN_MAX;
        if (!in->failed)
            remember(site, freed);
    }
    return !in->failed;
}

int numbers_load(struct site *site, struct pool *pool, struct list *targets, struct error *err)
{
    uint64_t id = FREED_RECORD;
    void *bytes = NULL;
    size_t length = 0;
    int code = record_next(pool, RECORD_FREED_LUNS, &id, &bytes, &length, err);
    site->freed_count = 0;
    if (!code && !decode(site, &(struct decoder){.bytes = bytes, .size = length}))
        gateway_event(site->gateway, "%s: this version cannot read which LUN numbers were freed", site->name);
    free(bytes);
    LIST_EACH (struct target, target, targets, link) {
        numbers_lose_sight(site, target);
        for (size_t i = 0; i < target->export_count; i++)
            forget(site, find(site, hash_of(target), target->exports[i].number));
    }
    return code == ENOENT ? 0 : code;
}

static int save(struct site *site, struct error *err)
{
    struct encoder out = {.bytes = must_alloc(RECORD_BYTES_MAX), .size = RECORD_BYTES_MAX};
    put_uint(&out, FREED_MAGIC, 4);
    put_uint(&out, FREED_VERSION, 2);
    put_uint(&out, site->freed_count, 2);
    for (size_t i = 0; i < site->freed_count; i++) {
        const struct freed *freed = &site->freed[i];
        put_uint(&out, freed->iqn_hash, 8);
        put_uint(&out, freed->number, 2);
        put_uint(&out, freed->volume_id, 8);
        put_uint(&out, freed->known ? FLAG_KNOWN : 0, 2);
    }
    int code = site_put_record(site, RECORD_FREED_LUNS, FREED_RECORD, &out, err);
    free(out.bytes);
    return code;
}

static void stop_watching(struct site *site, const struct target *target)
{
    uint64_t iqn_hash = hash_of(target);
    for (size_t i = 0; i < site->freed_count; i++)
        site->freed[i].watched &= site->freed[i].iqn_hash != iqn_hash;
}

void numbers_lose_sight(struct site *site, struct target *target)
{
    stop_watching(site, target);
    target->unseen_until = sched_now(site->gateway->options.sched) + RECONNECT_TIME;
}

/* Another gateway cannot tell of a session that has reconnected to it and is idle. */
static bool all_are_seen(const struct site *site, const struct target *target)
{
    return !site->gateway->cluster.route && sched_now(site->gateway->options.sched) >= target->unseen_until;
}

int numbers_free(struct site *site, const struct target *target, const struct export *export,
                 struct error *err)
{
    const struct freed *before = find(site, hash_of(target), export->number);
    bool seen = all_are_seen(site, target) && !(before && before->known && !before->watched);
    remember(site, (struct freed){hash_of(target), export->volume_id, export->number,
                                  .known = !seen || sessions_any(site, target), .watched = seen});
    if (target->export_count == 1) /* it goes, and its initiators wait outside */
        stop_watching(site, target);
    return save(site, err);
}

static int refuse_freed(const struct site *site, const struct target *target, const struct freed *freed,
                        struct error *err)
{
    char path[2 * NAME_BYTES];
    const struct volume *volume = volume_by_id(site->pool, freed->volume_id);
    error_format(err, EBUSY,
                 "an initiator may still take LUN %u of target %s for %s, and would write into this volume",
                 freed->number, target->name,
                 volume ? volume_path(site, volume, '@', path) : "a deleted volume");
    error_next(err,
               "leave out --lun; or, once no host has the old LUN open or as a device, repeat with --force");
    return EBUSY;
}

struct number_choice {
    bool taken[TARGET_LUN_MAX + 1], freed[TARGET_LUN_MAX + 1];
    bool deserted; /* no session that has been watched is left */
};

static bool is_forgotten(const struct freed *freed, const struct number_choice *choice)
{
    return !freed->known || (freed->watched && choice->deserted);
}

/* One that nobody has had, or else the one that was freed first. 0 if there is none. */
static unsigned spare_number(const struct site *site, uint64_t iqn_hash, const struct number_choice *choice,
                             unsigned max)
{
    for (unsigned number = 1; number <= max; number++)
        if (!choice->taken[number] && !choice->freed[number])
            return number;
    for (size_t i = 0; i < site->freed_count; i++) {
        const struct freed *freed = &site->freed[i];
        if (freed->iqn_hash == iqn_hash && freed->number <= max && !choice->taken[freed->number] &&
            is_forgotten(freed, choice))
            return freed->number;
    }
    return 0;
}

static int pick(const struct site *site, const struct target *target, struct number_choice *choice,
                struct export *export, struct error *err)
{
    uint64_t iqn_hash = hash_of(target);
    for (size_t i = 0; i < site->freed_count; i++) {
        const struct freed *freed = &site->freed[i];
        if (freed->iqn_hash != iqn_hash || choice->taken[freed->number])
            continue;
        choice->freed[freed->number] = true;
        if (freed->volume_id == export->volume_id)
            export->number = freed->number;
    }
    if (!export->number)
        export->number = spare_number(site, iqn_hash, choice, TARGET_LUN_PLAIN_MAX);
    if (!export->number)
        export->number = spare_number(site, iqn_hash, choice, TARGET_LUN_MAX);
    if (export->number)
        return 0;
    error_format(err, EINVAL,
                 "a target has LUNs 1 to %d, and those of %s are taken or may be known to initiators",
                 TARGET_LUN_MAX, target->name);
    error_next(err, "choose another target, or reuse a freed number with --lun N --force");
    return EINVAL;
}

int numbers_choose(const struct site *site, const struct target *target, const struct target *old,
                   struct export *export, bool force, struct error *err)
{
    struct number_choice choice = {0};
    if (export->number > TARGET_LUN_MAX)
        return error_set(err, EINVAL, "a target has LUNs 1 to %d", TARGET_LUN_MAX);
    for (size_t i = 0; i < target->export_count; i++)
        choice.taken[target->exports[i].number] = true;
    if (choice.taken[export->number])
        return error_set(err, EEXIST, "LUN %u of target %s is taken", export->number, target->name);
    choice.deserted = old && site->freed_count && !sessions_any(site, old);
    if (!export->number)
        return pick(site, target, &choice, export, err);
    const struct freed *freed = find(site, hash_of(target), export->number);
    bool safe = !freed || freed->volume_id == export->volume_id || is_forgotten(freed, &choice);
    return safe || force ? 0 : refuse_freed(site, target, freed, err);
}
