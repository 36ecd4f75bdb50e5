/*
 * Tags: the holds of a snapshot, and the limits and labels of a volume. A hold is a tag without a value. The
 * name of a limit begins with a slash, and so sorts before every label.
 *
 * They have keys of their own, which every release keeps, so they need no format feature. The first release
 * can delete a snapshot without knowing of its holds. Ids are never reused, so the tags that it leaves behind
 * belong to nobody, and are reported and removed.
 */
#include "reo/base/units.h"
#include "reo/volume/catalogue.h"

#include <ctype.h>
#include <inttypes.h>
#include <stdio.h>

#define IOPS_TAG "/iops-max"
#define BANDWIDTH_TAG "/bandwidth-max"
#define BANDWIDTH_MIN (64 * KIB)

static struct key tag_key(uint64_t volume_id, size_t index)
{
    return key_make(KEY_TAG, 0, volume_id, index);
}

static int check_tag_name(const char *what, const char *name, size_t size, struct error *err)
{
    static const char allowed[] = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_.:";
    if (strlen(name) >= size)
        return error_set(err, EINVAL, "a %s may have at most %zu characters", what, size - 1);
    if (!name[strspn(name, allowed)] && isalnum((unsigned char)name[0]))
        return 0;
    error_format(err, EINVAL, "\"%s\" is not a valid %s", name, what);
    error_next(err, "use letters, digits, '-', '_', '.' and ':', and begin with a letter or digit");
    return EINVAL;
}

/* Where it is, or would be. */
static size_t tag_index(const tag_array *tags, const char *name, bool *found)
{
    size_t index = 0;
    while (index < tags->count && strcmp(tags->at[index].name, name) < 0)
        index++;
    *found = index < tags->count && strcmp(tags->at[index].name, name) == 0;
    return index;
}

/* A `value` of NULL removes it. */
static void tag_set(tag_array *tags, const char *name, const char *value)
{
    bool found;
    size_t index = tag_index(tags, name, &found);
    REQUIRE(!found || tags->at);
    if (found)
        ARRAY_REMOVE(tags, index);
    if (!value)
        return;
    *ARRAY_ADD(tags) = (struct tag){0};
    memmove(tags->at + index + 1, tags->at + index, (tags->count - 1 - index) * sizeof *tags->at);
    text_copy(tags->at[index].name, sizeof tags->at->name, name);
    text_copy(tags->at[index].value, sizeof tags->at->value, value);
}

tag_array tags_copy(const struct volume *volume)
{
    tag_array copy = {0};
    for (size_t i = 0; i < volume->tags.count; i++)
        *ARRAY_ADD(&copy) = volume->tags.at[i];
    return copy;
}

void tags_replace(struct txn *txn, struct volume *volume, tag_array tags)
{
    for (size_t i = 0; i < tags.count; i++) {
        struct value value;
        struct encoder out = value_encoder(&value);
        put_text(&out, tags.at[i].name);
        put_text(&out, tags.at[i].value);
        put_uint(&out, volume->info.periodic, 1);
        txn_put(txn, tag_key(volume->info.id, i), &out);
    }
    for (size_t i = tags.count; i < volume->tags.count; i++)
        txn_delete(txn, tag_key(volume->info.id, i));
    free(volume->tags.at);
    volume->tags = tags;
}

int tag_load(struct pool *pool, struct key key, struct decoder *in)
{
    struct volume *volume = volume_by_id(pool, key.b);
    struct tag tag;
    get_text(in, tag.name, sizeof tag.name);
    get_text(in, tag.value, sizeof tag.value);
    bool periodic = get_uint(in, 1);
    if (in->failed || (volume && key.c != volume->tags.count))
        return EBADMSG;
    if (volume) {
        *ARRAY_ADD(&volume->tags) = tag;
        volume->info.periodic |= periodic;
        return 0;
    }
    *ARRAY_ADD(&pool->catalogue->stray_tags) = key;
    if (!tag.value[0])
        store_event(&pool->store, EVENT_DATA_LOST,
                    "an earlier release has deleted a snapshot of pool %s that had the hold %s",
                    pool->store.format->name, tag.name);
    return 0;
}

void tags_remove_strays(struct pool *pool)
{
    struct catalogue *catalogue = pool->catalogue;
    while (catalogue->stray_tags.count && store_has_room(&pool->store)) {
        struct txn *txn = txn_begin(&pool->store);
        txn_delete(txn, catalogue->stray_tags.at[--catalogue->stray_tags.count]);
        txn_commit(txn);
    }
}

const char *snapshot_hold_tag(const struct volume *snapshot, size_t index)
{
    return has_holds(snapshot) && index < snapshot->tags.count ? snapshot->tags.at[index].name : NULL;
}

/* As many as fit, and the number of the others. */
static void list_holds(const struct volume *snapshot, char *text, size_t size)
{
    const size_t rest_bytes = sizeof " and 99 more";
    size_t used = 0, listed = 0;
    text_copy(text, size, "none");
    for (const char *tag; (tag = snapshot_hold_tag(snapshot, listed)) &&
                          used + strlen(", ") + strlen(tag) + rest_bytes <= size;
         listed++)
        used += (size_t)snprintf(text + used, size - used, "%s%s", listed ? ", " : "", tag);
    if (listed < snapshot->tags.count)
        snprintf(text + used, size - used, " and %zu more", snapshot->tags.count - listed);
}

int holds_check_none(const struct volume *snapshot, struct error *err)
{
    if (!has_holds(snapshot))
        return 0;
    const char *volume = volume_by_id(snapshot->pool, snapshot->info.parent_id)->info.name;
    char tags[320];
    list_holds(snapshot, tags, sizeof tags);
    error_format(err, EBUSY, "snapshot %s@%s is held by %s", volume, snapshot->info.name, tags);
    error_next(err, "reoctl snapshot release %s/%s@%s %s", snapshot->pool->store.format->name, volume,
               snapshot->info.name, snapshot->tags.at->name);
    return EBUSY;
}

static void set_hold(struct volume *snapshot, const char *tag, bool held)
{
    tag_array tags = tags_copy(snapshot);
    tag_set(&tags, tag, held ? "" : NULL);
    struct txn *txn = txn_begin(&snapshot->pool->store);
    tags_replace(txn, snapshot, tags);
    volume_put(txn, snapshot); /* its periodic flag depends on them */
    txn_commit_quietly(txn);
}

int snapshot_hold(struct volume *snapshot, const char *tag, struct error *err)
{
    int status = check_tag_name("tag", tag, HOLD_TAG_BYTES, err);
    if (status || (status = catalogue_begin_at_snapshot(snapshot, err)))
        return status;
    bool found;
    tag_index(&snapshot->tags, tag, &found);
    if (found || snapshot->tags.count < SNAPSHOT_HOLDS_MAX) {
        set_hold(snapshot, tag, true);
    } else {
        status = error_set(err, EINVAL, "snapshot %s has %d holds, which is the most", snapshot->info.name,
                           SNAPSHOT_HOLDS_MAX);
        error_next(err, "release one first");
    }
    return catalogue_end(snapshot->pool, status, err);
}

int snapshot_release(struct volume *snapshot, const char *tag, struct error *err)
{
    int status = catalogue_begin_at_snapshot(snapshot, err);
    if (status)
        return status;
    bool found;
    tag_index(&snapshot->tags, tag, &found);
    if (found) {
        set_hold(snapshot, tag, false);
    } else {
        char tags[256];
        list_holds(snapshot, tags, sizeof tags);
        status = error_set(err, ENOENT, "snapshot %s has no hold \"%.127s\"; it has %s", snapshot->info.name,
                           tag, tags);
    }
    return catalogue_end(snapshot->pool, status, err);
}

static size_t limit_count(const tag_array *tags)
{
    size_t count = 0;
    while (count < tags->count && tags->at[count].name[0] == '/')
        count++;
    return count;
}

struct volume_limits volume_limits(const struct volume *volume)
{
    const tag_array *tags =
        is_snapshot(volume) ? &volume_by_id(volume->pool, volume->info.parent_id)->tags : &volume->tags;
    struct volume_limits limits = {0};
    for (size_t i = limit_count(tags); i-- > 0;) {
        if (strcmp(tags->at[i].name, IOPS_TAG) == 0)
            limits.requests = strtoull(tags->at[i].value, NULL, 10);
        else if (strcmp(tags->at[i].name, BANDWIDTH_TAG) == 0)
            limits.bytes = strtoull(tags->at[i].value, NULL, 10);
    }
    return limits;
}

static int parse_limit(const char *text, bool bytes, uint64_t *limit, struct error *err)
{
    *limit = 0;
    if (strcmp(text, "off") == 0 || strcmp(text, "none") == 0)
        return 0;
    if (!bytes && (!text[0] || text[strspn(text, "0123456789")]))
        return error_set(err, EINVAL, "\"%.64s\" is not a whole number, or off", text);
    int status = size_parse(text, limit, err);
    if (status || !bytes || !*limit || *limit >= BANDWIDTH_MIN)
        return status;
    error_format(err, EINVAL, "%" PRIu64 " bytes a second are too few for a disk", *limit);
    error_next(err, "give a unit, as in 100M; the least is 64K");
    return EINVAL;
}

bool limit_change(tag_array *tags, const struct setting *setting, int *status, struct error *err)
{
    bool bytes = strcmp(setting->key, &BANDWIDTH_TAG[1]) == 0;
    if (!bytes && strcmp(setting->key, &IOPS_TAG[1]) != 0)
        return false;
    uint64_t limit;
    char text[UNIT_TEXT_BYTES];
    if ((*status = parse_limit(setting->value, bytes, &limit, err))) {
        error_context(err, "%s", setting->key);
        return true;
    }
    snprintf(text, sizeof text, "%" PRIu64, limit);
    tag_set(tags, bytes ? BANDWIDTH_TAG : IOPS_TAG, limit ? text : NULL);
    return true;
}

const char *volume_label(const struct volume *volume, size_t index, const char **value)
{
    index += limit_count(&volume->tags);
    if (is_snapshot(volume) || index >= volume->tags.count)
        return NULL;
    *value = volume->tags.at[index].value;
    return volume->tags.at[index].name;
}

/* The length of the UTF-8 character at `text`; 0 if it is malformed or a control character. */
static size_t character_length(const uint8_t *text)
{
    static const uint32_t least[] = {' ', 0, 0xa0, 0x800, 0x10000}; /* by the first byte's leading ones */
    unsigned ones = (unsigned)__builtin_clz(~((uint32_t)*text << 24));
    if (ones == 1 || ones >= COUNT_OF(least))
        return 0;
    uint32_t point = *text & 0x7fu >> ones;
    for (unsigned i = 1; i < ones; i++) {
        if (text[i] >> 6 != 2)
            return 0;
        point = point << 6 | (text[i] & 0x3f);
    }
    bool surrogate = point >= 0xd800 && point <= 0xdfff;
    return point < least[ones] || point == 0x7f || point > 0x10ffff || surrogate ? 0 : max_u64(ones, 1);
}

int label_change(tag_array *labels, const char *key, const char *value, struct error *err)
{
    int status = check_tag_name("label key", key, LABEL_KEY_BYTES, err);
    if (status)
        return status;
    if (strlen(value) >= LABEL_VALUE_BYTES)
        return error_set(err, EINVAL, "label.%s: a value may have at most %d bytes", key,
                         LABEL_VALUE_BYTES - 1);
    for (size_t at = 0, length; value[at]; at += length) {
        if (!(length = character_length((const uint8_t *)value + at)))
            return error_set(err, EINVAL, "label.%s: a value must be UTF-8 text without control characters",
                             key);
    }
    tag_set(labels, key, value[0] ? value : NULL);
    return 0;
}

int labels_check_count(const tag_array *labels, struct error *err)
{
    if (labels->count - limit_count(labels) <= VOLUME_LABELS_MAX)
        return 0;
    error_format(err, EINVAL, "a volume may have at most %d labels", VOLUME_LABELS_MAX);
    error_next(err, "delete one by setting it to an empty value");
    return EINVAL;
}
