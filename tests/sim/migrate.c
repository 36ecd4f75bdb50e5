/* Migrations. The seed names the pair of families for a history's first one, so that every pair gets its
 * turn. */
#include "tests/sim/world.h"

bool migration_due(const struct world *world)
{
    return world->migrations < world->migrations_wanted && world->drive_count < DRIVES_MAX - 16;
}

static unsigned target_family(const struct world *world)
{
    return world->migrations ? below(world, FAMILIES) : world->seed / FAMILIES % FAMILIES;
}

/* Adds and removes members so that those that stay are as many as the code is wide, or a few more. Returns
 * whether a member is on its way out, so that the choice may be out of date before the pool sees it. */
static bool choose_members(struct process *process, struct migration_spec *spec, bool in_order)
{
    static struct member_status members[POOL_MEMBERS_MAX];
    struct world *world = process->world;
    unsigned count = survey(process, members), staying = 0;
    bool exact = in_order || !one_in(world, 3), changing = false;
    for (unsigned i = 0, first = in_order ? 0 : below(world, count); i < count; i++) {
        const struct member_status *member = &members[(first + i) % count];
        changing |= member->state == MEMBER_LEAVING || !member->backend;
        if (member->spare || (member->fast && member->state != MEMBER_LEAVING))
            continue;
        if (member->state == MEMBER_LEAVING || (exact && staying == spec->code->width) ||
            (!in_order && one_in(world, 12)))
            spec->remove |= BIT(member->index);
        else
            staying++;
    }
    for (; staying < spec->code->width; staying++)
        spec->add[spec->add_count++] = sim_disk_open(drive_create(world, 0)->disk);
    return changing;
}

static unsigned family_named(const char *name)
{
    unsigned family = 0;
    while (strcmp(family_name(family), name) != 0)
        family++;
    return family;
}

/* The code that adds a diagonal to the pool's own or drops it, if it has one. Chance would hardly ever pick
 * it. */
static struct code *shortcut_code(struct process *process, unsigned *family)
{
    struct pool_status status;
    pool_status(process->pool, &status);
    const struct code *now = status.code;
    bool adds = !strcmp(now->name, "raid4") || !strcmp(now->name, "raid5");
    struct code *code = NULL;
    if (process->world->seed < FAMILIES * FAMILIES || one_in(process->world, 8) ||
        !(adds || (!strcmp(now->name, "rdp") && now->rotated < now->width)))
        return NULL;
    *family = family_named(adds ? "rdp" : now->shift ? "raid5" : "raid4");
    code_builtin(family_name(*family), adds ? now->width + 1 : now->width - 1, ROTATE_DEFAULT, &code, NULL);
    process->world->migrations_wanted += adds && process->world->migrations_wanted < 3;
    return code;
}

void migrate(struct process *process)
{
    struct world *world = process->world;
    unsigned family;
    struct code *shortcut = shortcut_code(process, &family);
    family = shortcut ? family : target_family(world);
    struct code *code = shortcut ? shortcut : family_code(world, family);
    if (faulty_drives(world) > code->tolerance && !heal(process)) {
        code_free(code);
        return;
    }
    struct member *added[CODE_WIDTH_MAX];
    struct migration_spec spec = {.code = code, .add = added, .force = true};
    spec.strip_bytes = !shortcut && one_in(world, 2) ? any_strip_bytes(world) : 0;
    bool changing = choose_members(process, &spec, shortcut);
    note(world, "MIGRATE to %s, width %u, adding %u, removing %#" PRIx64, code->name, code->width,
         spec.add_count, spec.remove);
    world->tolerance = min_u64(world->tolerance, code->tolerance);
    world->family = family;
    world->migrations++;

    struct layout_preview preview;
    struct error err;
    uint64_t job;
    int status = pool_migrate(process->pool, &spec, &preview, &job, &err);
    changing |= status == EBUSY && faulty_drives(world); /* a spare may have been taken just now */
    /* The members that stay may span too few failure domains for another class, however much room they have.
     */
    bool strands_a_reservation =
        status == ENOSPC && spec.remove && strstr(err.message, "reservation: class c");
    bool refused =
        strands_a_reservation || (status == ENOSPC && short_of_room(process)) ||
        (changing && (status == EBUSY || status == EINVAL)) ||
        (status == EINVAL && !strncmp(err.message, "class ", 6)); /* another class needs the members */
    if (refused)
        note(world, "refused: %s", err.message);
    else if (succeeded(process, "pool_migrate", status, &err))
        reached(preview.method);
    if ((refused || process->dead) && world->migrations == 1 && world->drive_count < DRIVES_MAX / 2)
        world->migrations = 0; /* the pair gets another chance */
    code_free(code);
}

void migration_ended(struct process *process)
{
    struct world *world = process->world;
    struct pool_status status;
    pool_status(process->pool, &status);
    if (status.layout_count != 1)
        return;
    if (status.survives <
        (int)status.code->tolerance) /* an empty segment of the old layout lasts a little longer */
        fiber_sleep(world->sched, 15 * SECOND);
    world->tolerance =
        alive(process) ? min_u64(status.code->tolerance, world->tolerance_max) : world->tolerance;
    const char *name = family_name(world->family);
    if (world->migrations == 1 && strcspn(status.code->name, ":") == strlen(name) &&
        !strncmp(status.code->name, name, strlen(name)))
        reached_migration(world->first_family, world->family);
    verify_redundancy(process);
}
