/* Holds, labels, renaming snapshots, deleting ranges of them, and what snapshot-keep spares. */
#include "reo/retention.h"
#include "reo/stream.h"
#include "reo/volume/catalogue.h"
#include "tests/unit/engine/rig.h"

#include <stdio.h>

static struct volume *named(struct rig *rig, const char *name)
{
    struct volume *volume = volume_find(rig->pool, name);
    MUST(volume);
    return volume;
}

static struct lun *create_small_pool(struct rig *rig)
{
    use_tiny_disks(rig);
    create_pool(rig, "mirror", 2, 0);
    return create_full_lun(rig, "v", MIB);
}

static void crash(struct rig *rig)
{
    cut_power(rig);
    open_pool(rig, 0);
}

static bool has_no_tags(struct rig *rig)
{
    struct key key = key_make(KEY_TAG, 0, 0, 0);
    return tree_seek(rig->pool->store.tree, &key, key_scope_end(key), &(struct value){0}) == ENOENT;
}

IN_BOTH_FORMATS(a_hold_is_durable_on_a_full_pool_and_blocks_every_deletion)
{
    struct lun *lun = create_small_pool(rig), *filler = create_lun(rig, "filler", GIB / 16);
    take_snapshot(rig, lun, "a");
    take_snapshot(rig, lun, "b");
    int status = 0;
    for (uint64_t offset = 0; !status; offset += CHUNK_BYTES)
        status = try_write(rig, filler, offset, CHUNK_BYTES);
    GIVES(ENOSPC, status);
    OK(snapshot_hold(named(rig, "v@b"), "tape", &rig->err));
    OK(snapshot_hold(named(rig, "v@b"), "site:2", &rig->err));
    OK(snapshot_hold(named(rig, "v@b"), "tape", &rig->err));
    crash(rig);
    CU_ASSERT_STRING_EQUAL(snapshot_hold_tag(named(rig, "v@b"), 1), "tape");
    CU_ASSERT(!snapshot_hold_tag(named(rig, "v@b"), 2) && !snapshot_hold_tag(named(rig, "v@a"), 0));
    REFUSED(EBUSY, "v@b is held by site:2, tape", volume_delete(named(rig, "v@b"), false, &rig->err));
    REFUSED(EBUSY, "v@b is held by site:2, tape", volume_delete(named(rig, "v"), true, &rig->err));
    verify(rig);
    OK(snapshot_release(named(rig, "v@b"), "site:2", &rig->err));
    REFUSED(ENOENT, "it has tape", snapshot_release(named(rig, "v@b"), "site:2", &rig->err));
    crash(rig);
    REFUSED(EBUSY, "held by tape", volume_delete(named(rig, "v"), true, &rig->err));
    OK(snapshot_release(named(rig, "v@b"), "tape", &rig->err));
    OK(volume_delete(named(rig, "v"), true, &rig->err));
    CU_ASSERT(has_no_tags(rig));
}

SCENARIO(holds_are_bounded)
{
    char tag[HOLD_TAG_BYTES + 1];
    struct volume *snapshot = volume_of(rig, take_snapshot(rig, create_small_pool(rig), "a"));
    REFUSED(EINVAL, "not a snapshot", snapshot_hold(named(rig, "v"), "x", &rig->err));
    REFUSED(EINVAL, "not a valid tag", snapshot_hold(snapshot, "", &rig->err));
    REFUSED(EINVAL, "not a valid tag", snapshot_hold(snapshot, "a b", &rig->err));
    snprintf(tag, sizeof tag, "%0*d", HOLD_TAG_BYTES, 0);
    REFUSED(EINVAL, "at most 127", snapshot_hold(snapshot, tag, &rig->err));
    for (int i = 0; i < SNAPSHOT_HOLDS_MAX; i++) {
        snprintf(tag, sizeof tag, "%0*d", HOLD_TAG_BYTES - 1, i);
        OK(snapshot_hold(snapshot, tag, &rig->err));
    }
    REFUSED(EINVAL, "the most", snapshot_hold(snapshot, "x", &rig->err));
    OK(snapshot_hold(snapshot, tag, &rig->err));
    reopen(rig);
    REFUSED(EBUSY, "01 and 14 more", volume_delete(named(rig, "v@a"), false, &rig->err));
}

SCENARIO(the_holds_of_a_snapshot_that_the_first_release_deleted_are_reported_once)
{
    rig->without_features = UINT64_MAX;
    struct volume *snapshot = volume_of(rig, take_snapshot(rig, create_small_pool(rig), "a"));
    OK(snapshot_hold(snapshot, "tape", &rig->err));
    snapshot->tags.count = 0;
    OK(volume_delete(snapshot, false, &rig->err));
    for (int i = 0; i < 2; i++) {
        reopen(rig);
        fiber_sleep(rig->sched, 2 * SECOND);
        CU_ASSERT(rig->events[EVENT_DATA_LOST] == 1 && has_no_tags(rig));
    }
}

static uint64_t newest_id(struct rig *rig)
{
    uint64_t id = 0;
    for (struct volume *volume; (volume = volume_after(rig->pool, id));)
        id = volume_info(volume)->id;
    return id;
}

static struct volume *next_periodic(struct rig *rig)
{
    for (uint64_t id = newest_id(rig); newest_id(rig) == id;)
        fiber_sleep(rig->sched, SECOND);
    return volume_by_id(rig->pool, newest_id(rig));
}

SCENARIO(snapshot_keep_spares_what_is_held_renamed_or_being_sent)
{
    create_small_pool(rig);
    OK(volume_set(named(rig, "v"), &(struct setting){"snapshot-keep", "60s:1"}, 1, &rig->err));
    OK(snapshot_hold(next_periodic(rig), "tape", &rig->err));
    uint64_t held = newest_id(rig);
    OK(volume_rename(next_periodic(rig), "mine", &rig->err));
    crash(rig);
    struct volume *base = next_periodic(rig);
    stream_describe(base, NULL);
    struct volume *sent = next_periodic(rig);
    for (int i = 0; i < 3; i++) {
        OK(stream_plan(sent, base, 0, &(uint64_t){0}, &(size_t){1}, &rig->err));
        fiber_sleep(rig->sched, 500 * SECOND);
        MUST(volume_info(named(rig, "v"))->snapshot_count == 5);
    }
    OK(snapshot_release(volume_by_id(rig->pool, held), "tape", &rig->err));
    fiber_sleep(rig->sched, 200 * SECOND);
    CU_ASSERT(volume_info(named(rig, "v"))->snapshot_count == 2 && volume_find(rig->pool, "v@mine"));
}

TEST(a_policy_keeps_the_first_of_each_of_the_last_periods)
{
    static const uint64_t times[] = {10, 3600, 3700, 7200, 7230, 7260, 7320, 7321};
    static const bool expected[] = {false, true, false, true, false, true, true, false};
    bool kept[COUNT_OF(times)];
    struct retention_policy policy;
    struct error err;
    MUST(!retention_parse("60s:2,1h:2", &policy, &err));
    retention_choose(&policy, times, COUNT_OF(times), kept);
    CU_ASSERT(!memcmp(kept, expected, sizeof kept));
    CU_ASSERT(retention_parse("1h", &policy, &err) == EINVAL && strstr(err.message, "PERIOD:COUNT"));
}

IN_BOTH_FORMATS(a_renamed_snapshot_keeps_its_content_identity_and_holds)
{
    struct lun *lun = create_small_pool(rig), *snapshot = take_snapshot(rig, lun, "a");
    struct volume_info before = *volume_info(named(rig, "v@a"));
    fill(rig, lun, 0, MIB);
    take_snapshot(rig, lun, "b");
    OK(snapshot_hold(named(rig, "v@a"), "tape", &rig->err));
    REFUSED(EEXIST, "v@b already exists", volume_rename(named(rig, "v@a"), "b", &rig->err));
    REFUSED(EINVAL, "not a valid snapshot name", volume_rename(named(rig, "v@a"), "v@c", &rig->err));
    OK(volume_rename(named(rig, "v@a"), "v", &rig->err));
    text_copy(snapshot->name, sizeof snapshot->name, "v@v");
    crash(rig);
    CU_ASSERT(!volume_find(rig->pool, "v@a") && snapshot_hold_tag(named(rig, "v@v"), 0));
    CU_ASSERT(!memcmp(before.identity, volume_info(named(rig, "v@v"))->identity, UUID_BYTES));
    verify(rig);
}

static int label(struct rig *rig, const char *key, const char *value)
{
    return volume_set(named(rig, "v"), &(struct setting){key, value}, 1, &rig->err);
}

static bool label_is(struct rig *rig, size_t index, const char *key, const char *value)
{
    const char *found_value, *found_key = volume_label(named(rig, "v"), index, &found_value);
    return found_key ? key && !strcmp(found_key, key) && !strcmp(found_value, value) : !key;
}

IN_BOTH_FORMATS(labels_are_durable_text_and_bounded)
{
    static const char *const not_text[] = {"a\nb",     "\x7f",         "\xff", "\xc3",
                                           "\xc0\xaf", "\xed\xa0\x80", "\x80"};
    char text[LABEL_VALUE_BYTES + 1];
    struct lun *lun = create_small_pool(rig);
    struct setting three[] = {{"label.team", "<b>Zoë 東京"}, {"label.cost", "007"}, {"sync", "never"}};
    REFUSED(EINVAL, "sync", volume_set(named(rig, "v"), three, 3, &rig->err));
    CU_ASSERT(label_is(rig, 0, NULL, NULL));
    OK(volume_set(named(rig, "v"), three, 2, &rig->err));
    take_snapshot(rig, lun, "a");
    for (size_t i = 0; i < COUNT_OF(not_text); i++)
        REFUSED(EINVAL, "UTF-8", label(rig, "label.x", not_text[i]));
    REFUSED(EINVAL, "label key", label(rig, "label.", "x"));
    snprintf(text, sizeof text, "%0*d", LABEL_VALUE_BYTES, 0);
    REFUSED(EINVAL, "at most 255", label(rig, "label.x", text));
    crash(rig);
    CU_ASSERT(label_is(rig, 0, "cost", "007") && label_is(rig, 1, "team", three[0].value));
    OK(label(rig, "label.cost", ""));
    OK(label(rig, "label.team", "off"));
    crash(rig);
    CU_ASSERT(label_is(rig, 0, "team", "off") && label_is(rig, 1, NULL, NULL));
    for (int i = 1; i < VOLUME_LABELS_MAX; i++) {
        char key[NAME_BYTES];
        snprintf(key, sizeof key, "label.%d", i);
        OK(label(rig, key, text + 1));
    }
    REFUSED(EINVAL, "at most 32 labels", label(rig, "label.x", "y"));
    OK(volume_delete(named(rig, "v"), true, &rig->err));
    CU_ASSERT(has_no_tags(rig));
}

SCENARIO(a_range_of_snapshots_goes_whole_or_not_at_all)
{
    struct volume *volumes[] = {volume_of(rig, create_small_pool(rig)),
                                volume_of(rig, create_lun(rig, "other", MIB))};
    for (int i = 0; i < 150; i++) {
        char name[NAME_BYTES];
        snprintf(name, sizeof name, "%d", i);
        OK(snapshot_create(volumes, (const char *[]){name, name}, 2, &rig->err));
    }
    uint64_t first = volume_info(named(rig, "v@1"))->id, last = volume_info(named(rig, "v@148"))->id;
    size_t deleted;
    OK(snapshot_hold(named(rig, "v@149"), "outside", &rig->err));
    OK(snapshot_hold(named(rig, "v@148"), "tape", &rig->err));
    for (int dry_run = 0; dry_run < 2; dry_run++)
        REFUSED(EBUSY, "v@148 is held",
                snapshots_delete(volumes[0], first, last, dry_run, &deleted, &rig->err));
    OK(snapshot_release(named(rig, "v@148"), "tape", &rig->err));
    volume_hold(named(rig, "v@100"));
    REFUSED(EBUSY, "100 is exported", snapshots_delete(volumes[0], first, last, false, &deleted, &rig->err));
    volume_drop(named(rig, "v@100"));
    REFUSED(EINVAL, "newer", snapshots_delete(volumes[0], last, first, false, &deleted, &rig->err));
    OK(snapshots_delete(volumes[0], first, last, true, &deleted, &rig->err));
    CU_ASSERT(deleted == 148 && volume_info(volumes[0])->snapshot_count == 150);
    OK(snapshots_delete(volumes[0], first, last, false, &deleted, &rig->err));
    crash(rig);
    CU_ASSERT(deleted == 148 && volume_find(rig->pool, "v@0") && volume_find(rig->pool, "v@149"));
    CU_ASSERT(volume_info(named(rig, "v"))->snapshot_count == 2);
    CU_ASSERT(volume_info(named(rig, "other"))->snapshot_count == 150);
}
