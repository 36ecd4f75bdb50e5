/* Checked I/O for the rig. */
#include "tests/unit/engine/rig.h"

#include <stdio.h>

#define FILL_DEPTH 8
#define LOAD_CLIENTS 3

static struct span span_of(uint64_t offset, uint64_t length)
{
    return (struct span){offset / SECTOR_BYTES, length / SECTOR_BYTES};
}

static struct lun *add_lun(struct rig *rig, const char *name, uint64_t bytes)
{
    REQUIRE(rig->lun_count < RIG_LUNS_MAX);
    struct lun *lun = &rig->luns[rig->lun_count++];
    text_copy(lun->name, sizeof lun->name, name);
    model_resize(&rig->model, &lun->content, bytes / SECTOR_BYTES);
    return lun;
}

struct lun *create_lun(struct rig *rig, const char *name, uint64_t bytes)
{
    OK(volume_create(rig->pool, name, bytes, SECTOR_BYTES, &rig->err));
    return add_lun(rig, name, bytes);
}

struct lun *copy_of(struct rig *rig, const struct lun *source, const char *name)
{
    struct model *model = &rig->model;
    struct lun *lun = add_lun(rig, name, lun_bytes(source));
    struct span all = {0, lun->content.count};
    model_acknowledge(model, model_copy(model, &source->content, 0, model_tick(model), &lun->content, all),
                      true);
    return lun;
}

struct lun *take_snapshot(struct rig *rig, struct lun *lun, const char *name)
{
    char full_name[sizeof lun->name];
    struct volume *volume = volume_of(rig, lun);
    OK(snapshot_create(&volume, &name, 1, &rig->err));
    snprintf(full_name, sizeof full_name, "%s@%s", lun->name, name);
    return copy_of(rig, lun, full_name);
}

struct volume *volume_of(struct rig *rig, const struct lun *lun)
{
    struct volume *volume = volume_find(rig->pool, lun->name);
    MUST(volume);
    return volume;
}

void delete_lun(struct rig *rig, struct lun *lun)
{
    OK(volume_delete(volume_of(rig, lun), false, &rig->err));
    lun->content.count = 0;
}

uint64_t lun_bytes(const struct lun *lun)
{
    return (uint64_t)lun->content.count * SECTOR_BYTES;
}

static int conclude(struct rig *rig, struct effect *effect, int status)
{
    if (status)
        model_fail(&rig->model, effect);
    else
        MUST(model_acknowledge(&rig->model, effect, true));
    return status;
}

int try_write(struct rig *rig, struct lun *lun, uint64_t offset, size_t length)
{
    uint8_t *bytes = must_alloc_pages(divide_up(length, PAGE_BYTES));
    struct effect *effect = model_write(&rig->model, &lun->content, span_of(offset, length), bytes);
    int status = volume_write(volume_of(rig, lun), offset, length, bytes, false);
    free(bytes);
    return conclude(rig, effect, status);
}

void unmap(struct rig *rig, struct lun *lun, uint64_t offset, uint64_t length)
{
    struct effect *effect = model_unmap(&rig->model, &lun->content, span_of(offset, length));
    OK(conclude(rig, effect, volume_unmap(volume_of(rig, lun), offset, length)));
}

struct filling {
    struct rig *rig;
    struct lun *lun;
    uint64_t next, end;
};

static void fill_some(void *argument)
{
    struct filling *filling = argument;
    struct rig *rig = filling->rig;
    while (filling->next < filling->end) {
        uint64_t offset = filling->next;
        filling->next += MIB;
        OK(try_write(rig, filling->lun, offset, min_u64(MIB, filling->end - offset)));
    }
}

void fill(struct rig *rig, struct lun *lun, uint64_t offset, uint64_t length)
{
    struct filling filling = {rig, lun, offset, offset + length};
    struct group group;
    group_init(&group, rig->sched);
    for (unsigned i = 0; i < FILL_DEPTH; i++)
        group_spawn(&group, fill_some, &filling);
    group_wait(&group);
}

struct lun *create_full_lun(struct rig *rig, const char *name, uint64_t bytes)
{
    struct lun *lun = create_lun(rig, name, bytes);
    fill(rig, lun, 0, bytes);
    settle(rig);
    return lun;
}

int try_read(struct rig *rig, struct lun *lun, uint64_t offset, size_t length)
{
    uint8_t *bytes = must_alloc_pages(divide_up(length, PAGE_BYTES));
    uint64_t since = model_tick(&rig->model);
    int status = volume_read(volume_of(rig, lun), offset, length, bytes, NULL);
    if (!status)
        OK(model_check(&rig->model, &lun->content, span_of(offset, length), bytes, since, &rig->err));
    free(bytes);
    return status;
}

void verify(struct rig *rig)
{
    for (struct lun *lun = rig->luns; lun < rig->luns + rig->lun_count; lun++)
        for (uint64_t offset = 0; offset < lun_bytes(lun); offset += MIB)
            OK(try_read(rig, lun, offset, min_u64(MIB, lun_bytes(lun) - offset)));
}

void verify_whole(struct rig *rig, int tolerance)
{
    static struct member_status members[POOL_MEMBERS_MAX];
    stop_load(rig);
    settle(rig);
    CU_ASSERT_EQUAL(status_of(rig).state, POOL_HEALTHY);
    CU_ASSERT_EQUAL(status_of(rig).survives, tolerance);
    struct job_status job = scrub(rig);
    CU_ASSERT(job.state == JOB_DONE && job.repaired_bytes == 0 && job.lost_bytes == 0);

    /* The last disks are the ones that were rebuilt or added, so it is the first that go. */
    uint64_t absent = 0;
    unsigned count = pool_members(rig->pool, members);
    for (unsigned disk = 0; disk < rig->disk_count && (int)bit_count(absent) < tolerance; disk++)
        for (unsigned i = 0; i < count; i++)
            absent |=
                !members[i].spare && !strcmp(members[i].location, rig->disks[disk]->name) ? BIT(disk) : 0;
    cut_power(rig);
    open_pool(rig, absent);
    verify(rig);
}

static void run_load(void *argument)
{
    struct rig *rig = argument;
    while (!rig->load_ends) {
        size_t length = sim_below(rig->sim, 2) ? SECTOR_BYTES : (1 + sim_below(rig->sim, 32)) * SECTOR_BYTES;
        uint64_t offset =
            sim_below(rig->sim, (lun_bytes(rig->loaded) - length) / SECTOR_BYTES) * SECTOR_BYTES;
        int status = (sim_below(rig->sim, 2) ? try_write : try_read)(rig, rig->loaded, offset, length);
        if (!status_of(rig).stopped)
            OK(status);
        fiber_sleep(rig->sched, sim_below(rig->sim, 40 * MILLISECOND));
    }
}

void start_load(struct rig *rig, struct lun *lun)
{
    rig->loaded = lun;
    rig->load_ends = false;
    for (unsigned i = 0; i < LOAD_CLIENTS; i++)
        group_spawn(&rig->load, run_load, rig);
}

void stop_load(struct rig *rig)
{
    rig->load_ends = true;
    group_wait(&rig->load);
}

unsigned spoil_page_of(struct rig *rig, struct lun *lun, uint64_t offset, uint64_t *page)
{
    uint8_t bytes[PAGE_BYTES];
    OK(volume_read(volume_of(rig, lun), offset, sizeof bytes, bytes, NULL));
    close_pool(rig);
    unsigned found = rig->disk_count;
    for (unsigned disk = 0; disk < rig->disk_count; disk++) {
        for (size_t i = 0; i < sim_disk_page_count(rig->disks[disk]); i++) {
            uint64_t number = sim_disk_page_number(rig->disks[disk], i);
            const uint8_t *stored = sim_disk_peek(rig->disks[disk], number);
            /* Copies in the log come before the one in its stripe. */
            if (stored && !memcmp(stored, bytes, sizeof bytes) &&
                (found == rig->disk_count || number > *page)) {
                found = disk;
                *page = number;
            }
        }
    }
    MUST(found < rig->disk_count);
    sim_disk_spoil(rig->disks[found], *page);
    open_pool(rig, 0);
    return found;
}

static bool add_range(void *total, const struct lost_range *range)
{
    struct lost_range *sum = total;
    *sum =
        sum->length ? (struct lost_range){sum->volume_id, sum->offset, sum->length + range->length} : *range;
    return true;
}

struct lost_range lost_ranges(struct rig *rig)
{
    struct lost_range sum = {0};
    OK(pool_errors(rig->pool, add_range, &sum, &rig->err));
    return sum;
}
