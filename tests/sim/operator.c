/* What the host and its administrator do: bring members back, replace them, scrub, and steer jobs. */
#include "tests/sim/world.h"

#include "reo/identity.h"

#include "reo/admin/members.h"

#define SETTLE_TIME_MAX (SECOND * 3600)
#define HEAL_PASSES_MAX 6

struct drive *drive_of(struct world *world, const struct member_status *member)
{
    for (struct drive *drive = world->drives; drive < world->drives + world->drive_count; drive++)
        if (member->backend ? !strcmp(member->backend->location, drive->disk->name)
                            : !memcmp(member->id, drive->member_id, UUID_BYTES))
            return drive;
    return NULL;
}

unsigned survey(struct process *process, struct member_status *members)
{
    struct world *world = process->world;
    unsigned count = pool_members(process->pool, members);
    for (unsigned i = 0; i < world->drive_count; i++)
        world->drives[i].in_pool = false;
    for (unsigned i = 0; i < count; i++) {
        struct drive *drive = drive_of(world, &members[i]);
        if (!drive)
            violation(world, "member %u (%s) is out, and was never in", members[i].index,
                      members[i].location);
        memcpy(drive->member_id, members[i].id, UUID_BYTES);
        drive->in_pool = true;
    }
    return count;
}

/* The status of member `index` now, or of a random one if it is -1. False if there is none. */
static bool look_up(struct process *process, int index, struct member_status *member)
{
    static struct member_status members[POOL_MEMBERS_MAX];
    unsigned count = survey(process, members), at = index < 0 ? below(process->world, count) : 0;
    while (index >= 0 && at < count && members[at].index != (unsigned)index)
        at++;
    if (at < count)
        *member = members[at];
    return at < count;
}

/* A bit for each member index that `test` holds for. */
static uint64_t members_that(struct process *process,
                             bool (*test)(struct world *, const struct member_status *))
{
    static struct member_status members[POOL_MEMBERS_MAX];
    uint64_t mask = 0;
    for (unsigned i = survey(process, members); i-- > 0;)
        mask |= test(process->world, &members[i]) ? BIT(members[i].index) : 0;
    return mask;
}

static bool is_out(struct world *world, const struct member_status *member)
{
    return !member->backend || member->set_aside || drive_of(world, member)->severed;
}

static bool is_idle_spare(struct world *world, const struct member_status *member)
{
    return member->state == MEMBER_SPARE && !drive_of(world, member)->faulty;
}

static bool is_changing(struct world *world, const struct member_status *member)
{
    (void)world;
    return member->state == MEMBER_LEAVING || member->replaces >= 0;
}

void verify_redundancy(struct process *process)
{
    struct world *world = process->world;
    if (!alive(process) || world->beyond)
        return;
    BITS_EACH (index, members_that(process, is_out)) {
        struct member_status member;
        if (look_up(process, (int)index, &member) && !drive_of(world, &member)->faulty)
            violation(world, "%s is %s for no reason", member.location, member_state_name(member.state));
    }
    struct pool_status status;
    pool_status(process->pool, &status);
    if (status.survives < (int)world->tolerance - (int)faulty_drives(world))
        violation(world, "survives is %d, with tolerance %u and %u faulty drives", status.survives,
                  world->tolerance, faulty_drives(world));
    if (status.lost_bytes)
        violation(world, "%" PRIu64 " bytes are lost within the fault budget", status.lost_bytes);
}

/* For a replacement that went away, the new drive takes over from the old member, which may be larger. */
static uint64_t size_to_replace(struct process *process, const struct member_status *member)
{
    static struct member_status members[POOL_MEMBERS_MAX];
    uint64_t bytes = member->size_bytes;
    for (unsigned i = survey(process, members); i-- > 0;)
        bytes = max_u64(bytes, members[i].replaces == (int)member->index ? members[i].size_bytes : 0);
    return bytes;
}

static void replace(struct process *process, const struct member_status *member)
{
    struct world *world = process->world;
    uint64_t spares = members_that(process, is_idle_spare), job;
    struct error err;
    struct drive *drive;
    const char *what = "spare_remove";
    int status;
    note(world, "replace %s", member->location);
    if (member->spare) {
        status = spare_remove(process->pool, member->index, &err);
    } else if (spares && one_in(world, 2)) {
        what = "spare_take";
        world->room_given_up = true; /* it may be smaller */
        status = spare_take(process->pool, member->index, __builtin_ctzll(spares), true, &job, &err);
    } else if ((drive = drive_create(world, size_to_replace(process, member)))) {
        bool in_place = !member->backend && one_in(world, 2);
        world->room_given_up |= drive->disk->size_bytes < member->size_bytes || !member->size_bytes;
        what = in_place ? "member_replace_in_place" : "member_replace";
        status = (in_place ? member_replace_in_place : member_replace)(
            process->pool, member->index, sim_disk_open(drive->disk), false, &job, &err);
    } else {
        return;
    }
    /* While a member is out, the pool may get there first: take the spare, or let the member go. */
    if ((status == EINVAL || status == ENOENT) && faulty_drives(world))
        note(world, "%s came too late: %s", what, err.message);
    else
        request_ended(process, what, status, &err);
}

static void bring_back(struct process *process, const struct member_status *member)
{
    struct world *world = process->world;
    struct drive *drive = drive_of(world, member);
    struct error err;
    if (member->backend &&
        !succeeded(process, "member_pull", member_pull(process->pool, member->index, true, &err), &err))
        return;
    if (drive->destroyed) {
        replace(process, member);
        return;
    }
    note(world, "attach %s", drive->disk->name);
    if (member->state == MEMBER_FAILED &&
        !succeeded(process, "member_clear", member_clear(process->pool, member->index, &err), &err))
        return;
    if (drive->unfenced)
        sim_disk_sever(drive->disk, ESTALE);
    drive->away = drive->severed = drive->unfenced = false;
    /* With a fault to come, or its old I/O still in flight, it may be turned away. */
    bool armed = drive->disk->fail_writes || drive->disk->fail_syncs;
    bool reclaimed =
        drive->damaged && !world->beyond && one_in(world, 8); /* as after another program's use */
    struct member *disk = sim_disk_open(drive->disk);
    int status =
        reclaimed ? member_reclaim(process->pool, disk, member->index, &err)
                  : member_attach(process->pool, disk, true, drive->damaged ? (int)member->index : -1, &err);
    struct member_status now;
    bool replaced =
        !look_up(process, (int)member->index, &now) || memcmp(now.id, member->id, UUID_BYTES) != 0;
    if (!status || !(armed || replaced))
        request_ended(process, reclaimed ? "member_reclaim" : "member_attach", status, &err);
}

void bring_back_members(struct process *process)
{
    BITS_EACH (index, members_that(process, is_out)) {
        struct member_status member;
        if (alive(process) && look_up(process, (int)index, &member) && is_out(process->world, &member))
            bring_back(process, &member);
    }
}

/* Gives an unfinished job, chosen at random. */
static bool unfinished_job(struct process *process, struct job_status *chosen)
{
    static struct job_status jobs[POOL_JOBS_MAX];
    unsigned seen = 0;
    for (unsigned i = pool_jobs(process->pool, jobs); i-- > 0;) {
        if (jobs[i].done_bytes > jobs[i].total_bytes)
            violation(process->world, "a %s is past 100%%", job_kind_name(jobs[i].kind));
        if (jobs[i].state < JOB_DONE && one_in(process->world, ++seen))
            *chosen = jobs[i];
    }
    return seen;
}

bool jobs_unfinished(struct process *process)
{
    return unfinished_job(process, &(struct job_status){0});
}

static void steer_job(struct process *process, const struct job_status *job, const char *what,
                      int (*call)(struct pool *, uint64_t, struct error *))
{
    struct error err;
    note(process->world, "%s %s", what, job_kind_name(job->kind));
    int status = call(process->pool, job->id, &err);
    if (status != EINVAL || !strstr(err.message, "already ended"))
        request_ended(process, what, status, &err);
}

static bool wait_for(struct process *process, bool clean_cache)
{
    struct world *world = process->world;
    uint64_t start = sched_now(world->sched);
    for (uint64_t nap = MILLISECOND; alive(process); nap += nap / 2) {
        struct job_status job = {.message = "the cache stays dirty"};
        if (!unfinished_job(process, &job) && (!clean_cache || pool_settled(process->pool)))
            return true;
        if (job.state == JOB_PAUSED)
            steer_job(process, &job, "job_resume", job_resume);
        struct pool_status status;
        pool_status(process->pool, &status);
        if ((job.state == JOB_WAITING || status.survives < 0) && nap > 50 * MILLISECOND)
            bring_back_members(process);
        if (sched_now(world->sched) - start > SETTLE_TIME_MAX)
            violation(world, "the pool never settles: %s %s: %s", job_kind_name(job.kind),
                      job_state_name(job.state), job.message);
        verify_redundancy(process);
        /* A slow or throttled purge never catches up with a snapshot every second. */
        if (job.kind == JOB_PURGE && sched_now(world->sched) - start > SETTLE_TIME_MAX / 8)
            end_policies(process);
        fiber_sleep(world->sched, nap);
    }
    return false;
}

bool wait_until_settled(struct process *process)
{
    return wait_for(process, true);
}

bool start_scrub(struct process *process)
{
    uint64_t job;
    struct error err;
    note(process->world, "scrub");
    reached("pool_scrub");
    return succeeded(process, "pool_scrub", pool_scrub(process->pool, &job, &err), &err);
}

bool scrub(struct process *process)
{
    return start_scrub(process) && wait_for(process, false);
}

bool heal(struct process *process)
{
    struct world *world = process->world;
    bool damaged = false;
    note(world, "heal");
    for (unsigned i = 0; i < world->drive_count; i++) {
        disarm(&world->drives[i]);
        damaged |= world->drives[i].damaged;
    }
    struct pool_status status;
    for (unsigned pass = 0; pass < HEAL_PASSES_MAX; pass++) {
        if (pass > 1) /* a member is turned away until its old I/O has ended */
            fiber_sleep(world->sched, SECOND);
        bring_back_members(process);
        if (!wait_for(process, pass > 0) || (damaged && !scrub(process)))
            return false;
        pool_status(process->pool, &status);
        if (members_that(process, is_out) || status.state != POOL_HEALTHY ||
            status.survives < (int)world->tolerance)
            continue;
        for (struct drive *drive = world->drives; drive < world->drives + world->drive_count; drive++)
            drive->faulty = drive->damaged = false;
        note(world, "healed");
        verify_format(process, true);
        migration_ended(process);
        return alive(process);
    }
    violation(world, "the pool does not heal: state %d, survives %d of %u", status.state, status.survives,
              world->tolerance);
}

/* Chance would hardly ever strike the new drive while the old one still works. */
static void interrupt_replacement(struct process *process, unsigned old)
{
    static struct member_status members[POOL_MEMBERS_MAX];
    struct world *world = process->world;
    fiber_sleep(world->sched, any_magnitude(world, 8) * MILLISECOND / 16);
    for (unsigned i = alive(process) ? survey(process, members) : 0; i-- > 0;) {
        if (members[i].replaces != (int)old || is_out(world, &members[i]) ||
            faulty_drives(world) >= world->tolerance)
            continue;
        struct drive *drive = drive_of(world, &members[i]);
        drive->faulty = true;
        drive->destroyed = one_in(world, 3);
        note(world, "FAULT on %s: it %s in mid-replace", drive->disk->name,
             drive->destroyed ? "dies" : "vanishes");
        take_away(drive);
    }
}

static void change_membership(struct process *process)
{
    struct world *world = process->world;
    struct member_status member;
    struct error err = {0};
    if (world->drive_count >= DRIVES_MAX / 2 || members_that(process, is_changing) ||
        !look_up(process, -1, &member))
        return;
    if (one_in(world, 2)) {
        replace(process, &member);
        if (with(world, WITH_ABSENCE))
            interrupt_replacement(process, member.index);
        return;
    }
    bool spare = one_in(world, 2);
    struct drive *drive = drive_create(world, 0);
    note(world, "add %s%s", drive->disk->name, spare ? " as a spare" : "");
    int status = spare ? EINVAL : member_add_column(process->pool, sim_disk_open(drive->disk), false, &err);
    if (status == EINVAL && strstr(err.message, "was added"))
        return;
    if (status == EINVAL)
        status = (spare ? spare_add : member_add)(process->pool, sim_disk_open(drive->disk), false, &err);
    request_ended(process, spare ? "spare_add" : "member_add", status, &err);
}

static void interfere_with_job(struct process *process)
{
    struct job_status job = {0};
    if (!unfinished_job(process, &job))
        start_scrub(process);
    else if (job.state == JOB_PAUSED)
        steer_job(process, &job, "job_resume", job_resume);
    else if (job.kind == JOB_SCRUB || job.kind == JOB_TRIM ||
             (job.kind == JOB_MIGRATE && process->world->migrations > 1))
        steer_job(process, &job, "job_cancel", job_cancel);
    else
        steer_job(process, &job, "job_pause", job_pause);
}

static void rename_pool(struct process *process)
{
    struct error err;
    const char *name = one_in(process->world, 2) ? "sim" : "renamed";
    request_ended(process, "pool_rename", pool_rename(process->pool, name, &err), &err);
}

void operate(struct process *process)
{
    struct world *world = process->world;
    unsigned choice = below(world, 12);
    if (choice < 2 && faulty_drives(world))
        heal(process);
    else if (choice < 4)
        bring_back_members(process);
    else if (choice == 4 && one_in(world, 8))
        rename_pool(process);
    else if (choice == 4)
        change_setting(process);
    else if (choice == 5)
        interfere_with_job(process);
    else if (choice < 10 && with(world, WITH_MEMBERSHIP))
        change_membership(process);
    else if (choice >= 10 && with(world, WITH_PARTIAL_PARITY))
        change_partial_parity(process);
}
