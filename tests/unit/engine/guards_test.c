/* Bad input and dangerous requests get a clear error, and change nothing. */
#include "tests/unit/engine/rig.h"

SCENARIO(a_pool_is_not_created_on_the_wrong_members)
{
    REFUSED(EINVAL, "members", try_create_pool(rig, "rdp", 6, 4, 0));
    REFUSED(EINVAL, "members", try_create_pool(rig, "rdp", 4, 4, 1));
    struct sim_disk *last = rig->disks[3];
    rig->disks[3] = rig->disks[0];
    REFUSED(EINVAL, "disk0", try_create_pool(rig, "rdp", 4, 4, 0));
    rig->disks[3] = last;
    rig->disk_bytes = 100 * MIB;
    REFUSED(EINVAL, "disk4", try_create_pool(rig, "rdp", 5, 5, 0));
    CU_ASSERT_EQUAL(counters(rig, ~0).writes, 0);
}

SCENARIO(the_members_of_a_pool_are_not_taken_until_it_is_destroyed)
{
    create_pool(rig, "mirror", 2, 0);
    create_full_lun(rig, "v", MIB);
    REFUSED(EEXIST, "disk1", spare_add(rig->pool, sim_disk_open(rig->disks[1]), true, &rig->err));
    close_pool(rig);
    reset_counters(rig);
    REFUSED(EPERM, "vault", try_create_pool(rig, "raid5", 3, 3, 0));
    CU_ASSERT_EQUAL(counters(rig, ~0).writes, 0);
    open_pool(rig, 0);
    verify(rig);
    OK(pool_close(rig->pool, POOL_DESTROY, &rig->err));
    GIVES(ENOENT, try_open_pool(rig, 0, (struct pool_open_options){0}));
    create_pool(rig, "raid5", 3, 0);
    CU_ASSERT(!volume_after(rig->pool, 0));
}

SCENARIO(another_disk_in_the_place_of_a_member_is_refused_and_untouched)
{
    create_pool(rig, "raid5", 3, 0);
    pull(rig, 1);
    CU_ASSERT(member_attach(rig->pool, new_member(rig), true, -1, &rig->err) &&
              rig_message_has(rig, "disk3"));
    CU_ASSERT_EQUAL(counters(rig, BIT(3)).writes, 0);
    GIVES(EPERM, member_pull(rig->pool, member_on(rig, 0).index, false, &rig->err));
    GIVES(ENOENT, member_pull(rig->pool, POOL_MEMBERS_MAX, false, &rig->err));
    CU_ASSERT_EQUAL(status_of(rig).survives, 0);
}

SCENARIO(bad_names_sizes_and_settings_are_named)
{
    static const char *const names[] = {
        "",
        "-v",
        "a b",
        "a/b",
        "a@b",
        "v\n",
        "a-name-that-is-longer-than-any-name-may-be-0123456789012345678901234567"};
    create_pool(rig, "mirror", 2, 0);
    struct lun *lun = create_full_lun(rig, "v", MIB);
    for (size_t i = 0; i < COUNT_OF(names); i++)
        REFUSED(EINVAL, "name", volume_create(rig->pool, names[i], MIB, SECTOR_BYTES, &rig->err));
    REFUSED(EEXIST, "vault/v ", volume_create(rig->pool, "v", MIB, SECTOR_BYTES, &rig->err));
    REFUSED(EINVAL, "size", volume_create(rig->pool, "w", 0, SECTOR_BYTES, &rig->err));
    REFUSED(EINVAL, "size", volume_create(rig->pool, "w", UINT64_MAX, SECTOR_BYTES, &rig->err));
    REFUSED(EINVAL, "block", volume_create(rig->pool, "w", MIB, 1024, &rig->err));
    CU_ASSERT(!volume_after(rig->pool, volume_info(volume_of(rig, lun))->id));

    struct setting pool_settings[] = {{"drills", "on"}, {"rebuild-max", "fast"}, {"colour", "red"}};
    REFUSED(EINVAL, "rebuild-max", pool_set(rig->pool, pool_settings, 2, &rig->err));
    REFUSED(EINVAL, "colour", pool_set(rig->pool, pool_settings + 2, 1, &rig->err));
    char value[SETTING_VALUE_BYTES];
    const char *key;
    for (size_t i = 0; (key = pool_setting(rig->pool, i, value)) && strcmp(key, "drills") != 0; i++)
        continue;
    CU_ASSERT(key && !strcmp(value, "off"));
    struct setting volume_settings[] = {{"sync", "standard"}, {"snapshot-keep", "often"}};
    REFUSED(EINVAL, "snapshot-keep", volume_set(volume_of(rig, lun), volume_settings, 2, &rig->err));
    CU_ASSERT(volume_info(volume_of(rig, lun))->sync_always);
}

SCENARIO(requests_outside_a_volume_or_to_a_snapshot_are_refused)
{
    create_pool(rig, "mirror", 2, 0);
    struct lun *lun = create_full_lun(rig, "v", MIB);
    struct volume *snapshot = volume_of(rig, take_snapshot(rig, lun, "s")), *volume = volume_of(rig, lun);
    uint8_t bytes[PAGE_BYTES] = {0};
    GIVES(ERANGE, volume_write(volume, MIB - SECTOR_BYTES, PAGE_BYTES, bytes, false));
    GIVES(ERANGE, volume_read(volume, UINT64_MAX - SECTOR_BYTES + 1, PAGE_BYTES, bytes, NULL));
    GIVES(ERANGE, volume_unmap(volume, SECTOR_BYTES, UINT64_MAX - SECTOR_BYTES + 1));
    GIVES(ERANGE, volume_copy(snapshot, CHUNK_BYTES, volume, 0, MIB));
    GIVES(EROFS, volume_write(snapshot, 0, PAGE_BYTES, bytes, false));
    GIVES(EROFS, volume_unmap(snapshot, 0, PAGE_BYTES));
    close_pool(rig);
    OK(try_open_pool(rig, 0, (struct pool_open_options){.read_only = true}));
    GIVES(EROFS, volume_write(volume_of(rig, lun), 0, PAGE_BYTES, bytes, false));
    GIVES(EROFS, volume_create(rig->pool, "w", MIB, SECTOR_BYTES, &rig->err));
    verify(rig);
}

SCENARIO(what_would_lose_data_needs_saying_so)
{
    create_pool(rig, "mirror", 2, 0);
    struct lun *lun = create_full_lun(rig, "v", MIB);
    struct volume *snapshot = volume_of(rig, take_snapshot(rig, lun, "s")), *volume = volume_of(rig, lun);
    CU_ASSERT(volume_resize(volume, MIB / 2, false, &rig->err) && strstr(rig->err.next, "--allow-shrink"));
    CU_ASSERT(volume_delete(volume, false, &rig->err) && strstr(rig->err.next, "--recursive"));
    GIVES(EEXIST, snapshot_create(&volume, (const char *[]){"s"}, 1, &rig->err));
    volume_hold(snapshot);
    GIVES(EBUSY, volume_delete(snapshot, false, &rig->err));
    GIVES(EBUSY, volume_delete(volume, true, &rig->err));
    volume_drop(snapshot);
    verify(rig);
}
