#include "tests/unit/engine/strips.h"

#include <stdio.h>

struct sim_pages slab_pages;
static uint8_t bytes[WRITE_BYTES], expected[WRITE_BYTES];

static void expect_version(unsigned version)
{
    for (uint64_t at = 0; at < WRITE_BYTES; at += sizeof at)
        memcpy(expected + at, &(uint64_t){mix_u64(at + version)}, sizeof at);
}

void write_version(struct rig *rig, const char *name, size_t length, unsigned version, bool fua)
{
    expect_version(version);
    OK(volume_write(volume_find(rig->pool, name), 0, length, expected, fua));
}

bool holds_version(struct rig *rig, const char *name, size_t length, unsigned version)
{
    int status = volume_read(volume_find(rig->pool, name), 0, length, bytes, NULL);
    if (status)
        printf("[%s: %s] ", name, strerror(status));
    expect_version(version);
    return !status && memcmp(bytes, expected, length) == 0;
}

void create_unflushed_volume(struct rig *rig, const char *name, uint64_t size)
{
    OK(volume_create(rig->pool, name, size, SECTOR_BYTES, &rig->err));
    OK(volume_set(volume_find(rig->pool, name), &(struct setting){"sync", "standard"}, 1, &rig->err));
    slab_pages = (struct sim_pages){slab_offset(rig->pool->store.format, 0) / PAGE_BYTES, UINT64_MAX};
}

void create_volumes(struct rig *rig, const char *code, unsigned width)
{
    create_pool(rig, code, width, 0);
    create_unflushed_volume(rig, "v", VOLUME_BYTES);
    create_unflushed_volume(rig, "w", VOLUME_BYTES);
    write_version(rig, "v", WRITE_BYTES, 1, true);
    write_version(rig, "w", WRITE_BYTES, 1, true);
    settle(rig);
    OK(checkpoint_wait(&rig->pool->store));
}

void cut_power_tearing(struct rig *rig, uint64_t torn)
{
    pool_stop(rig->pool);
    for (unsigned i = 0; i < rig->disk_count; i++)
        sim_disk_cut_power_losing(rig->disks[i], torn & BIT(i) ? slab_pages : (struct sim_pages){0});
    pool_close(rig->pool, POOL_ABANDON, NULL);
    rig->pool = NULL;
}

void cut_power_of_all(void *argument)
{
    struct rig *rig = argument;
    for (unsigned i = 0; i < rig->disk_count; i++)
        sim_disk_cut_power_losing(rig->disks[i], (struct sim_pages){0, UINT64_MAX});
}
