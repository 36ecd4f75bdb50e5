/* The making of a world, and its verdicts. */
#include "tests/sim/world.h"

#include "reo/store/format/label.h"

#include <stdarg.h>
#include <stdio.h>
#include <unistd.h>

static void print_pool(const struct world *world, struct pool *pool)
{
    static struct member_status members[POOL_MEMBERS_MAX];
    static struct job_status jobs[POOL_JOBS_MAX];
    for (unsigned i = 0, count = pool_members(pool, members); i < count; i++)
        note(world, "member %u: %s, %s", members[i].index, members[i].location,
             member_state_name(members[i].state));
    for (unsigned i = 0, count = pool_jobs(pool, jobs); i < count; i++)
        note(world, "job %s: %s %s", job_kind_name(jobs[i].kind), job_state_name(jobs[i].state),
             jobs[i].message);
}

void violation(const struct world *world, const char *format, ...)
{
    va_list arguments;
    if (world->trace && world->process && world->process->pool)
        print_pool(world, world->process->pool);
    va_start(arguments, format);
    fprintf(stderr, "seed %" PRIu64 " (%s): ", world->seed, family_name(world->family));
    vfprintf(stderr, format, arguments);
    fputc('\n', stderr);
    va_end(arguments);
    _exit(1);
}

void note(const struct world *world, const char *format, ...)
{
    if (!world->trace)
        return;
    va_list arguments;
    va_start(arguments, format);
    fprintf(stderr, "%12.6f ", (double)sched_now(world->sched) / SECOND);
    vfprintf(stderr, format, arguments);
    fputc('\n', stderr);
    va_end(arguments);
}

bool succeeded(const struct process *process, const char *what, int status, const struct error *err)
{
    if (!status)
        return !process->dead;
    const char *cause = err ? err->message : strerror(status);
    if (alive(process) && !process->world->beyond)
        violation(process->world, "%s failed within the fault budget: %s", what, cause);
    note(process->world, "%s failed: %s", what, cause);
    return false;
}

void request_ended(struct process *process, const char *what, int status, const struct error *err)
{
    if (status == EBUSY || status == ENOSPC)
        note(process->world, "%s refused: %s", what, err->message);
    else if (succeeded(process, what, status, err))
        reached(what);
}

bool short_of_room(const struct process *process)
{
    struct class_status classes[POOL_CLASSES_MAX];
    struct pool_reservations reservations = pool_reservations(process->pool);
    uint64_t kept = reservations.reserved_bytes + reservations.margin_bytes;
    bool crowded = with(process->world, WITH_FULL_POOL);
    for (unsigned i = pool_classes(process->pool, classes); i-- > 0;)
        crowded |= classes[i].tier_used_bytes + 2 * kept > classes[i].free_bytes;
    return crowded;
}

uint64_t any_magnitude(const struct world *world, unsigned bits)
{
    return 1 + below(world, BIT(below(world, bits + 1)));
}

uint64_t any_delay(const struct world *world)
{
    /* Without a cache a request is hundreds of I/Os in a row, and must still meet its deadline. */
    return any_magnitude(world, world->cache_bytes < MIB ? 5 : 9) * MILLISECOND;
}

void pause_briefly(const struct world *world)
{
    fiber_sleep(world->sched, any_magnitude(world, 10) * MILLISECOND / 32);
}

uint64_t any_strip_bytes(const struct world *world)
{
    return PAGE_BYTES << below(world, 5);
}

struct drive *drive_create(struct world *world, uint64_t least_bytes)
{
    if (world->drive_count == DRIVES_MAX)
        return NULL;
    char name[16];
    snprintf(name, sizeof name, "d%u", world->drive_count);
    struct drive *drive = &world->drives[world->drive_count++];
    uint64_t bytes = world->drive_bytes + (one_in(world, 4) ? 2 * MIB : 0);
    drive->disk = sim_disk_create(world->sim, name, max_u64(bytes, least_bytes));
    drive->disk->discards = !one_in(world, 5);
    if (world->domains)
        snprintf(drive->disk->domain, sizeof drive->disk->domain, "n%u", world->drive_count % world->domains);
    if (one_in(world, 2))
        sim_disk_fill_noise(drive->disk);
    return drive;
}

static void choose_geometry(struct world *world)
{
    /* The tallest codes need the larger slab for one band. */
    bool tall = with(world, WITH_MIGRATION) || !strcmp(family_name(world->family), "xcode") ||
                !strcmp(family_name(world->family), "random");
    world->slab_bytes = (256 * KIB) << (tall || one_in(world, 4));
    world->log_bytes = MIB << one_in(world, 4);
    /* The smallest holds one page of the tree, so that every lookup waits. */
    world->cache_bytes = one_in(world, 3) ? 32 * KIB : MIB << below(world, 4);
    world->drive_bytes = (with(world, WITH_FULL_POOL) ? 8 : 24) * MIB + world->log_bytes;
    world->domains = one_in(world, 5) ? 2 + below(world, 4) : 0;
    world->origin = one_in(world, 4) && !with(world, WITH_RESERVATIONS) ? 5 * TIB : 0;
    world->volume_sectors = SECTORS_PER_CHUNK * (4 << below(world, 3));
}

static void find_areas(struct world *world)
{
    struct pool_format format = {.log_bytes = world->log_bytes, .slab_bytes = world->slab_bytes};
    const uint64_t starts[AREAS + 1] = {0, IMAGES_OFFSET, log_offset(&format), slab_offset(&format, 0),
                                        UINT64_MAX};
    for (enum area area = 0; area < AREAS; area++)
        world->areas[area] = (struct sim_pages){starts[area] / PAGE_BYTES, starts[area + 1] / PAGE_BYTES};
}

void world_create_pool(struct world *world)
{
    choose_geometry(world);
    find_areas(world);
    struct code *code = family_code(world, world->family);
    struct member *members[DRIVES_MAX];
    struct pool_spec spec = {.name = "sim",
                             .code = code,
                             .strip_bytes = world->strip_bytes ? world->strip_bytes : any_strip_bytes(world),
                             .members = members,
                             .force = world->domains > 0,
                             .slab_bytes = world->slab_bytes,
                             .log_bytes = world->log_bytes,
                             .without_features = world->format == FORMAT_RELEASED ? UINT64_MAX : 0,
                             .key = world->keys.on ? &world->keys.key : NULL,
                             .envelope = &world->keys.first};
    if (with(world, WITH_PARTIAL_PARITY) || with(world, WITH_MEMBERSHIP))
        spec.spare_count = below(world, 4);
    if (with(world, WITH_FULL_POOL) && !one_in(world, 4)) /* so that partial parity takes the room of data */
        spec.spare_count = 0;
    spec.member_count = code->width + (one_in(world, 4) ? 1 + below(world, 2) : 0) + spec.spare_count;
    spec.fast_count = with(world, WITH_CLASSES) && world->format == FORMAT_CURRENT ? below(world, 5) : 0;
    spec.member_count += spec.fast_count;
    for (unsigned i = 0; i < spec.member_count; i++)
        members[i] = sim_disk_open(drive_create(world, 0)->disk);
    note(world, "create %s, width %u, on %u members with %u spares, strip %" PRIu64 ", features %#" PRIx64,
         code->name, code->width, spec.member_count, spec.spare_count, spec.strip_bytes, world->features);
    note(world, "%s format, kinds of data %#" PRIx64,
         world->format == FORMAT_RELEASED ? "released" : "current", world->data_kinds);
    world->first_family = world->family;
    world->tolerance = code->tolerance;
    world->tolerance_max = CODE_WIDTH_MAX;
    world->stripe_sectors =
        code->data_pages * max_u64(spec.strip_bytes / PAGE_BYTES / code->height, 1) * SECTORS_PER_PAGE;

    struct process *process = process_create(world);
    struct pool_host host = process_host(process);
    struct error err;
    succeeded(process, "pool_create", pool_create(&host, &spec, &process->pool, &err), &err);
    code_free(code);

    struct pool_status status;
    pool_status(process->pool, &status);
    memcpy(world->pool_id, status.id, UUID_BYTES);
    world->empty_used_bytes = status.used_bytes;
    verify_redundancy(process);
}

void world_run(struct world *world, void (*body)(void *), void *argument)
{
    sim_reset(world->sim, world->seed);
    *world = (struct world){.sim = world->sim,
                            .sched = sim_sched(world->sim),
                            .seed = world->seed,
                            .sabotage = world->sabotage,
                            .trace = world->trace,
                            .family = world->seed % FAMILIES};
    model_init(&world->model);
    group_init(&world->deposed, world->sched);
    waitq_init(&world->volume_idle, world->sched);
    if (!sim_run(world->sim, body, argument))
        violation(world, "it hangs, with %zu fibers waiting", sched_fiber_count(world->sched));
    if (sched_fiber_count(world->sched))
        violation(world, "%zu fibers outlive the pool", sched_fiber_count(world->sched));
    free(world->undecided);
    periodic_free(world);
    model_free(&world->model);
}
