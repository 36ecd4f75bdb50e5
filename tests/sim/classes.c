/* Fast members, classes, and volumes that move between them. The fault budget is that of the weakest class.
 */
#include "reo/pool/state.h"
#include "tests/sim/world.h"

#include <stdio.h>

static unsigned count_members(struct process *process, bool fast)
{
    static struct member_status members[POOL_MEMBERS_MAX];
    unsigned count = 0;
    for (unsigned i = survey(process, members); i-- > 0;)
        count += !members[i].spare && members[i].state != MEMBER_LEAVING && members[i].fast == fast;
    return count;
}

/* NULL if the one that it has drawn needs more members. */
static struct code *any_code(const struct world *world, unsigned members)
{
    static const struct {
        const char *name;
        unsigned width;
    } codes[] = {{"raid0", 1},  {"mirror", 2},     {"mirror", 2},    {"mirror", 3},   {"mirror", 3},
                 {"mirror", 4}, {"raid5", 3},      {"raid5", 4},     {"raid10", 4},   {"rdp", 4},
                 {"rdp", 5},    {"cauchy:2+3", 5}, {"lrc:2+2+1", 5}, {"lrc:4+2+1", 7}};
    size_t index = below(world, COUNT_OF(codes));
    struct code *code = NULL;
    if (codes[index].width <= members)
        REQUIRE(code_builtin(codes[index].name, codes[index].width, ROTATE_DEFAULT, &code, NULL) == 0);
    return code;
}

/* False if more drives are faulty than that leaves. */
static bool lower_budget(struct world *world, unsigned tolerance)
{
    if (faulty_drives(world) > tolerance)
        return false;
    world->tolerance_max = min_u64(world->tolerance_max, tolerance);
    world->tolerance = min_u64(world->tolerance, tolerance);
    return true;
}

/* Members come and go between the choice and the call. */
static void layout_request_ended(struct process *process, const char *what, int status,
                                 const struct error *err)
{
    if (status == EINVAL && strstr(err->message, "members with room"))
        note(process->world, "%s refused: %s", what, err->message);
    else
        request_ended(process, what, status, err);
}

bool add_class(struct process *process, const char *name, const struct code *code, bool fast)
{
    struct world *world = process->world;
    if (!lower_budget(world, code->tolerance))
        return false;
    struct class_spec spec = {name, code, any_strip_bytes(world), fast, .force = true};
    struct layout_preview preview;
    struct error err;
    note(world, "CLASS %s: %s, width %u, %s", name, code->name, code->width, fast ? "fast" : "bulk");
    int status = class_create(process->pool, &spec, &preview, &err);
    layout_request_ended(process, "class_create", status, &err);
    return !status;
}

static void add_any_class(struct process *process)
{
    struct world *world = process->world;
    struct class_status classes[POOL_CLASSES_MAX];
    bool fast = count_members(process, true) && one_in(world, 2);
    struct code *code =
        pool_classes(process->pool, classes) < 4 ? any_code(world, count_members(process, fast)) : NULL;
    char name[NAME_BYTES];
    snprintf(name, sizeof name, "c%u", world->class_names++);
    if (code && (code->tolerance || one_in(world, 4)))
        add_class(process, name, code, fast);
    code_free(code);
}

static struct class_status any_class(struct process *process)
{
    struct class_status classes[POOL_CLASSES_MAX];
    return classes[below(process->world, pool_classes(process->pool, classes))];
}

void set_class(struct process *process, struct model_volume *volume, const char *name)
{
    struct error err;
    note(process->world, "set class=%s of %s", name, volume->name);
    volume->users++;
    int status = volume_set(engine_volume(process, volume), &(struct setting){"class", name}, 1, &err);
    volume->users--;
    waitq_wake(&process->world->volume_idle);
    if (status == EINVAL && !strcmp(name, CLASS_AUTO) && strstr(err.message, "cannot be reserved"))
        return;
    request_ended(process, "volume_set class", status, &err);
}

static void set_any_class(struct process *process, struct model_volume *volume)
{
    struct class_status class = any_class(process);
    if (volume)
        set_class(process, volume, one_in(process->world, 3) ? CLASS_AUTO : class.name);
}

static void set_hot_class(struct process *process)
{
    struct class_status class = any_class(process);
    struct setting setting = {"hot-class", strcmp(class.name, CLASS_DEFAULT) ? class.name : "off"};
    struct error err;
    note(process->world, "set hot-class=%s", setting.value);
    request_ended(process, "pool_set hot-class", pool_set_with(process->pool, &setting, 1, true, &err), &err);
}

static void limit_log_copies(struct process *process)
{
    static const char *const values[] = {"auto", "1", "2", "3"};
    unsigned copies = below(process->world, COUNT_OF(values));
    if (!copies || lower_budget(process->world, copies - 1))
        set_one(process, "log-copies", values[copies]);
}

static void delete_any_class(struct process *process)
{
    struct class_status class = any_class(process);
    struct error err;
    if (strcmp(class.name, CLASS_DEFAULT) == 0)
        return;
    note(process->world, "delete class %s", class.name);
    request_ended(process, "class_delete", class_delete(process->pool, class.name, &err), &err);
}

static void add_fast_member(struct process *process)
{
    struct world *world = process->world;
    struct drive *drive = world->drive_count < DRIVES_MAX / 2 ? drive_create(world, 0) : NULL;
    struct error err;
    if (!drive)
        return;
    note(world, "add %s as a fast one", drive->disk->name);
    request_ended(process, "fast_add",
                  fast_add(process->pool, sim_disk_open(drive->disk), one_in(world, 4), false, &err), &err);
}

static bool members_are_changing(struct process *process)
{
    static struct job_status jobs[POOL_JOBS_MAX];
    bool changing = faulty_drives(process->world);
    for (unsigned i = pool_jobs(process->pool, jobs); i-- > 0;)
        changing |= jobs[i].state < JOB_DONE && (jobs[i].kind == JOB_MIGRATE || jobs[i].kind == JOB_REBUILD);
    return changing;
}

/* Not beside another, whose removals it would call off. */
static void migrate_class(struct process *process)
{
    static struct member_status members[POOL_MEMBERS_MAX];
    struct world *world = process->world;
    struct class_status class = any_class(process);
    if (members_are_changing(process) || strcmp(class.name, CLASS_DEFAULT) == 0)
        return;
    const struct member_status *leaver = &members[below(world, survey(process, members))];
    bool removes = leaver->fast && !leaver->spare;
    struct code *code = any_code(world, count_members(process, class.fast) - (removes && class.fast));
    struct migration_spec spec = {
        .code = code, .remove = removes ? BIT(leaver->index) : 0, .force = true, .class_name = class.name};
    struct layout_preview preview;
    struct error err;
    uint64_t job;
    if (code && code->tolerance && lower_budget(world, code->tolerance)) {
        note(world, "MIGRATE class %s to %s, width %u, removing %#" PRIx64, class.name, code->name,
             code->width, spec.remove);
        layout_request_ended(process, "pool_migrate of a class",
                             pool_migrate(process->pool, &spec, &preview, &job, &err), &err);
    }
    code_free(code);
}

void choose_classes(struct process *process)
{
    struct world *world = process->world;
    if (world->format != FORMAT_CURRENT)
        return;
    for (unsigned left = 1 + below(world, 3); left; left--)
        add_any_class(process);
    if (one_in(world, 2))
        set_hot_class(process);
    if (one_in(world, 8))
        limit_log_copies(process);
    for (struct model_volume *volume = world->volumes; volume < world->volumes + VOLUMES_MAX; volume++)
        set_any_class(process, volume->id ? volume : NULL);
}

void change_classes(struct process *process)
{
    static void (*const others[])(struct process *) = {add_any_class,   set_hot_class, delete_any_class,
                                                       add_fast_member, migrate_class, migrate_class,
                                                       limit_log_copies};
    struct world *world = process->world;
    if (world->format != FORMAT_CURRENT)
        return;
    if (one_in(world, 2))
        set_any_class(process, any_volume(world, false, true));
    else
        others[below(world, COUNT_OF(others))](process);
}

static void change_classes_often(void *argument)
{
    struct process *process = argument;
    for (unsigned left = 2 + below(process->world, 6); left && alive(process); left--) {
        change_classes(process);
        pause_briefly(process->world);
    }
}

/* Small requests, for long enough that chunks get hot and cool down. */
static void heat_up(struct process *process)
{
    struct world *world = process->world;
    struct model_volume *volume = any_volume(world, false, true);
    set_hot_class(process);
    if (alive(process) && volume && volume->id && !volume->closed)
        set_class(process, volume, CLASS_AUTO);
    for (unsigned left = 3; left && alive(process); left--) {
        clients_start_with(process, LOAD_SCATTER, 2, 16);
        fiber_sleep(world->sched, 1100 * MILLISECOND);
    }
}

void classes_round(struct world *world)
{
    struct process *process = world->process;
    bool crashes = with(world, WITH_CRASHES) && one_in(world, 2);
    if (crashes && one_in(world, 3))
        aim_power_cut(world);
    else if (crashes)
        sim_strike_after(world->sim, below(world, 100 << below(world, 4)), any_crash(world), world);
    start_load(world);
    group_spawn(&process->work, change_catalogue, process);
    if (world->format == FORMAT_CURRENT && one_in(world, 3)) {
        group_spawn(&process->work, make_trouble, process);
        heat_up(process);
    } else {
        group_spawn(&process->work, change_classes_often, process);
    }
    group_wait(&process->work);
    if (crashes)
        restart(world);
}

static int survives_of(struct process *process, const char *name)
{
    struct class_status classes[POOL_CLASSES_MAX];
    for (unsigned i = pool_classes(process->pool, classes); i-- > 0;) {
        if (strcmp(classes[i].name, name) == 0)
            return classes[i].survives;
    }
    return -1;
}

/* A bit for each of the model's volumes that the pool says survives so many failures. */
static unsigned volumes_surviving(struct process *process, int failures)
{
    struct world *world = process->world;
    unsigned strong = 0;
    for (unsigned i = 0; i < VOLUMES_MAX; i++) {
        struct volume *volume = world->volumes[i].id ? engine_volume(process, &world->volumes[i]) : NULL;
        struct class_share shares[POOL_CLASSES_MAX];
        size_t count;
        if (!volume || volume_is_moving(volume) ||
            survives_of(process, volume_class_name(volume)) < failures ||
            volume_class_shares(volume, NEVER, shares, &count, NULL))
            continue;
        while (count && survives_of(process, shares[count - 1].name) >= failures)
            count--;
        strong |= count ? 0 : 1u << i;
    }
    return strong;
}

/* Within this, any failure is a violation. */
static void hold_to_promise(struct world *world, unsigned strong)
{
    struct process *process = world->process;
    uint8_t bytes[2 * PAGE_BYTES];
    world->beyond = false;
    BITS_EACH (i, strong) {
        struct model_volume *volume = &world->volumes[i];
        if (!volume->parent_id && !volume->replica && volume->content.count >= 16)
            checked_write(process, volume,
                          (struct span){below(world, volume->content.count - 15), any_magnitude(world, 4)},
                          bytes, true);
        verify_volume(process, volume);
        reached("sim: strong volume served beside an unavailable class");
    }
    int status = checkpoint_wait(&process->pool->store);
    succeeded(process, "a checkpoint", status == DISTURBED ? checkpoint_wait(&process->pool->store) : status,
              NULL);
    world->beyond = true;
}

void class_outage_round(struct world *world)
{
    struct class_status classes[POOL_CLASSES_MAX];
    if (!heal(world->process) || world->deposed.pending)
        return;
    end_policies(world->process);
    wait_until_settled(world->process);
    int failures = 0;
    for (unsigned i = pool_classes(world->process->pool, classes); i-- > 0;)
        failures = classes[i].survives > failures ? classes[i].survives : failures;
    if (failures <= (int)world->tolerance)
        return;
    unsigned strong = volumes_surviving(world->process, failures);
    start_load(world);
    pause_briefly(world);
    note(world, "OUTAGE of %d drives", failures);
    world->beyond = true;
    for (struct drive *drive; failures-- > 0 && (drive = any_present_drive(world, false));) {
        note(world, "%s is away", drive->disk->name);
        drive->faulty = true;
        take_away(drive);
    }
    group_wait(&world->process->work);
    for (unsigned restarts = below(world, 3);; restarts--) {
        if (!one_in(world, 4))
            hold_to_promise(world, strong);
        if (!restarts)
            break;
        if (!one_in(world, 3))
            any_crash(world)(world);
        process_end(world->process, POOL_CLOSE);
        if (!process_start(world, false))
            violation(world, "the pool does not open for its strongest class");
    }
    verify_volumes(world->process);
    bring_back_members(world->process);
    world->beyond = false;
    heal(world->process);
    verify_volumes(world->process);
}
