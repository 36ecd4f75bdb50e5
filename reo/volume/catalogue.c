/* The list of lines, volumes and snapshots, in memory and in the tree. */
#include "reo/volume/catalogue.h"

#include <inttypes.h>

enum {
    FLAG_SYNC_ALWAYS = 1,
    FLAG_PERIODIC = 2,
    FLAG_DRAFT = 4,
    FLAG_RESERVED = 8,
};

void catalogue_create(struct pool *pool)
{
    pool->catalogue = must_alloc(sizeof *pool->catalogue);
    lock_table_init(&pool->catalogue->chunks, pool->store.sched, RANK_CHUNK);
}

static void line_free(struct line *line)
{
    free(line->views.at);
    free(line);
}

static void volume_free(struct volume *volume)
{
    free(volume->receipt);
    free(volume->tags.at);
    free(volume);
}

void catalogue_free(struct pool *pool)
{
    struct catalogue *catalogue = pool->catalogue;
    for (size_t i = 0; i < catalogue->volumes.count; i++)
        volume_free(catalogue->volumes.at[i]);
    for (size_t i = 0; i < catalogue->lines.count; i++)
        line_free(catalogue->lines.at[i]);
    free(catalogue->volumes.at);
    free(catalogue->lines.at);
    free(catalogue->stray_tags.at);
    lock_table_free(&catalogue->chunks);
    hash_free(&catalogue->slot_owners);
    heat_free(pool);
    free(catalogue);
}

size_t line_index(const struct pool *pool, uint64_t id)
{
    return pointers_from((void *const *)pool->catalogue->lines.at, pool->catalogue->lines.count,
                         offsetof(struct line, id), id);
}

struct line *line_find(const struct pool *pool, uint64_t id)
{
    size_t index = line_index(pool, id);
    struct line *line = index < pool->catalogue->lines.count ? pool->catalogue->lines.at[index] : NULL;
    return line && line->id == id ? line : NULL;
}

void line_put(struct txn *txn, const struct line *line)
{
    struct value value;
    struct encoder out = value_encoder(&value);
    put_uint(&out, line->parent ? line->parent->id : 0, 4);
    put_uint(&out, line->fork, 4);
    put_uint(&out, line->epoch, 4);
    put_uint(&out, line->purge | line->purge_again << 1 | line->purge_ranges << 2, 1);
    put_uint(&out, line->purge_from, 8);
    unsigned classes = 0;
    for (unsigned id = 1; id < CLASSES_MAX; id++)
        classes |= line->class_pages[id] ? 1u << id : 0;
    if (line->indexed_from || classes) {
        put_varint(&out, line->indexed_from);
        put_varint(&out, line->held_pages);
        put_varint(&out, line->shared_entries);
        put_varint(&out, classes);
    }
    BITS_EACH (id, classes)
        put_varint(&out, line->class_pages[id]);
    txn_put(txn, key_make(KEY_LINE, 0, line->id, 0), &out);
}

void line_save(struct pool *pool, const struct line *line)
{
    struct txn *txn = txn_begin(&pool->store);
    line_put(txn, line);
    txn_commit_quietly(txn);
}

static struct line *line_append(struct pool *pool, uint32_t id, struct line *parent, uint32_t fork)
{
    struct line *line = *ARRAY_ADD(&pool->catalogue->lines) = must_alloc(sizeof *line);
    *line = (struct line){
        .id = id, .family = parent ? parent->family : id, .parent = parent, .fork = fork, .epoch = 1};
    if (parent)
        fork_attach(line);
    return line;
}

struct line *line_add(struct txn *txn, struct pool *pool, struct line *parent, uint32_t fork)
{
    struct line *line = line_append(pool, (uint32_t)pool->next_line++, parent, fork);
    line->indexed_from = format_remaps(pool->store.format) ? 1 : 0;
    line_put(txn, line);
    pool_put(txn, pool);
    return line;
}

void line_remove(struct txn *txn, struct pool *pool, struct line *line)
{
    size_t index = line_index(pool, line->id);
    ARRAY_REMOVE(&pool->catalogue->lines, index);
    txn_delete(txn, key_make(KEY_LINE, 0, line->id, 0));
    if (line->parent)
        fork_detach(line);
    line_free(line);
}

void volume_put_use(struct txn *txn, struct volume *volume)
{
    struct value value;
    struct encoder out = value_encoder(&value);
    put_uint(&out, volume->info.used_bytes, 8);
    if (volume->info.reserved) {
        put_varint(&out, volume->reservation.own_pages);
        put_uint(&out, volume->reservation.stale, 1);
    }
    txn_put(txn, key_make(KEY_VOLUME_USE, 0, volume->info.id, 0), &out);
    reservation_charge(volume);
}

static int load_use(struct volume *volume)
{
    struct value value;
    int status = tree_get(volume->pool->store.tree, key_make(KEY_VOLUME_USE, 0, volume->info.id, 0), &value);
    struct decoder in = {.bytes = value.bytes, .size = status ? 0 : value.length};
    volume->info.used_bytes = get_uint(&in, 8);
    if (volume->info.reserved) {
        volume->reservation.own_pages = get_varint(&in);
        volume->reservation.stale = get_uint(&in, 1);
    }
    reservation_charge(volume);
    return status == ENOENT ? 0 : status;
}

void volume_put(struct txn *txn, struct volume *volume)
{
    const struct volume_info *info = &volume->info;
    struct value value;
    struct encoder out = value_encoder(&value);
    put_uint(&out, info->parent_id, 8);
    put_uint(&out, volume->line->id, 4);
    put_uint(&out, volume->epoch, 4);
    put_bytes(&out, info->uuid, UUID_BYTES);
    put_uint(&out, info->size_bytes, 8);
    put_uint(&out, info->created, 8);
    put_uint(&out, info->block_bytes, 4);
    /* The holds keep this flag meanwhile, so the snapshot-keep of a release that ignores them passes it by.
     */
    bool expires = info->periodic && !has_holds(volume);
    put_uint(&out,
             (info->sync_always ? FLAG_SYNC_ALWAYS : 0) | (expires ? FLAG_PERIODIC : 0) |
                 (volume->draft ? FLAG_DRAFT : 0) | (info->reserved ? FLAG_RESERVED : 0),
             4);
    put_text(&out, info->name);
    put_text(&out, info->origin);
    put_text(&out, info->snapshot_keep);
    if (format_has_classes(volume->pool->store.format)) {
        put_uint(&out, volume->class_id, 1);
        put_varint(&out, volume->move_from);
    }
    if (format_has_replicas(volume->pool->store.format)) {
        put_bytes(&out, info->identity, UUID_BYTES);
        put_varint(&out, info->replica_of);
    }
    txn_put(txn, key_make(KEY_VOLUME, 0, info->id, 0), &out);
    volume_put_use(txn, volume);
}

struct volume *volume_add(struct txn *txn, struct pool *pool, const struct volume_info *like,
                          const char *name)
{
    struct volume *volume = *ARRAY_ADD(&pool->catalogue->volumes) = must_alloc(sizeof *volume);
    *volume = (struct volume){.info = *like, .pool = pool};
    volume->info.id = pool->next_volume++;
    volume->info.created = store_unix_seconds(&pool->store);
    volume->info.snapshot_keep[0] = 0;
    volume->info.snapshot_count = 0;
    text_copy(volume->info.name, sizeof volume->info.name, name);
    pool->store.host.random(pool->store.host.context, volume->info.uuid, UUID_BYTES);
    memcpy(volume->info.identity, volume->info.uuid, UUID_BYTES);
    volume->info.replica_of = 0;
    volume->info.reserved = false;
    pool_put(txn, pool);
    return volume;
}

static size_t index_from(const struct catalogue *catalogue, uint64_t id)
{
    return pointers_from((void *const *)catalogue->volumes.at, catalogue->volumes.count,
                         offsetof(struct volume, info.id), id);
}

void volume_remove(struct txn *txn, struct volume *volume)
{
    struct pool *pool = volume->pool;
    size_t index = index_from(pool->catalogue, volume->info.id);
    REQUIRE(!has_holds(volume));
    tags_replace(txn, volume, (tag_array){0});
    ARRAY_REMOVE(&pool->catalogue->volumes, index);
    if (is_snapshot(volume))
        volume_by_id(pool, volume->info.parent_id)->info.snapshot_count--;
    txn_delete(txn, key_make(KEY_VOLUME, 0, volume->info.id, 0));
    txn_delete(txn, key_make(KEY_VOLUME_USE, 0, volume->info.id, 0));
    txn_put_blob(txn, BLOB_HOST + RECORD_RESERVATION, volume->info.id, NULL, 0);
    struct line *line = volume->line;
    volume_set_line(volume, NULL);
    line_lost_view(txn, line, is_snapshot(volume) ? volume->epoch : EPOCH_PRESENT);
    reservations_after_removal(txn, volume, line);
    volume_free(volume);
}

static int load_line(struct pool *pool, struct key key, struct decoder *in)
{
    uint64_t parent_id = get_uint(in, 4);
    struct line *parent = line_find(pool, parent_id),
                *line = line_append(pool, (uint32_t)key.b, parent, (uint32_t)get_uint(in, 4));
    line->epoch = (uint32_t)get_uint(in, 4);
    uint64_t flags = get_uint(in, 1);
    line->purge = flags & 1;
    line->purge_again = flags & 2;
    line->purge_ranges = flags & 4;
    line->purge_from = get_uint(in, 8);
    if (in->used < in->size && format_remaps(pool->store.format)) {
        line->indexed_from = (uint32_t)get_varint(in);
        line->held_pages = get_varint(in);
        line->shared_entries = get_varint(in);
    }
    BITS_EACH (class, in->used < in->size && format_has_classes(pool->store.format)
                          ? get_varint(in) & (BIT(CLASSES_MAX) - 1)
                          : 0)
        line->class_pages[class] = get_varint(in);
    return in->failed || (parent_id && !parent) ? EBADMSG : 0;
}

static int load_volume(struct pool *pool, struct key key, struct decoder *in)
{
    struct volume *volume = *ARRAY_ADD(&pool->catalogue->volumes) = must_alloc(sizeof *volume);
    struct volume_info *info = &volume->info;
    volume->pool = pool;
    info->id = key.b;
    info->parent_id = get_uint(in, 8);
    struct line *line = line_find(pool, get_uint(in, 4));
    volume->epoch = (uint32_t)get_uint(in, 4);
    get_bytes(in, info->uuid, UUID_BYTES);
    info->size_bytes = get_uint(in, 8);
    info->created = get_uint(in, 8);
    info->block_bytes = (uint32_t)get_uint(in, 4);
    uint64_t flags = get_uint(in, 4);
    info->sync_always = flags & FLAG_SYNC_ALWAYS;
    info->periodic = flags & FLAG_PERIODIC;
    get_text(in, info->name, sizeof info->name);
    get_text(in, info->origin, sizeof info->origin);
    get_text(in, info->snapshot_keep, sizeof info->snapshot_keep);
    if (in->used < in->size && format_has_classes(pool->store.format)) {
        info->reserved = flags & FLAG_RESERVED;
        volume->class_id = (uint8_t)get_uint(in, 1);
        volume->move_from = get_varint(in);
    }
    memcpy(info->identity, info->uuid, UUID_BYTES);
    if (in->used < in->size && format_has_replicas(pool->store.format)) {
        volume->draft = flags & FLAG_DRAFT;
        get_bytes(in, info->identity, UUID_BYTES);
        info->replica_of = get_varint(in);
    }
    in->failed |= volume->class_id != AUTO_CLASS_ID &&
                  (volume->class_id >= CLASSES_MAX || !volume_class(volume)->layout);
    struct volume *parent = volume_by_id(pool, info->parent_id);
    if (in->failed || !line || !info->block_bytes || (info->parent_id && !parent))
        return EBADMSG;
    if (parent)
        parent->info.snapshot_count++;
    volume_set_line(volume, line);
    return load_use(volume);
}

int catalogue_load_kind(struct pool *pool, enum key_kind kind,
                        int (*load)(struct pool *, struct key, struct decoder *), struct error *err)
{
    struct value value;
    int status;
    for (struct key key = key_make(kind, 0, 0, 0);
         !(status = tree_seek(pool->store.tree, &key, key_scope_end(key), &value)); key = key_after(key)) {
        struct decoder in = value_decoder(&value);
        if ((status = load(pool, key, &in)) == EBADMSG)
            return error_set(err, EIO, "entry %" PRIu64 " in the list of volumes of pool %s is malformed",
                             key.b, pool->store.format->name);
        if (status)
            break;
    }
    return status == ENOENT ? 0 : store_error(&pool->store, status, err);
}

int catalogue_load(struct pool *pool, struct error *err)
{
    int status = catalogue_load_kind(pool, KEY_LINE, load_line, err);
    if (!status && !(status = catalogue_load_kind(pool, KEY_VOLUME, load_volume, err)) &&
        !(status = catalogue_load_kind(pool, KEY_TAG, tag_load, err)))
        fold_look_for_work(pool); /* the job meets any error again */
    return status;
}

const struct volume_info *volume_info(const struct volume *volume)
{
    return &volume->info;
}

struct pool *volume_pool(const struct volume *volume)
{
    return volume->pool;
}

struct volume *any_volume_after(struct pool *pool, uint64_t id)
{
    size_t index = index_from(pool->catalogue, id + 1);
    return index < pool->catalogue->volumes.count && id != UINT64_MAX ? pool->catalogue->volumes.at[index]
                                                                      : NULL;
}

struct volume *volume_after(struct pool *pool, uint64_t id)
{
    struct volume *volume = any_volume_after(pool, id);
    while (volume && volume->draft)
        volume = any_volume_after(pool, volume->info.id);
    return volume;
}

struct volume *volume_by_id(struct pool *pool, uint64_t id)
{
    struct volume *volume = any_volume_after(pool, id - 1);
    return volume && volume->info.id == id ? volume : NULL;
}

static struct volume *find_named(const struct pool *pool, uint64_t parent_id, const char *name, size_t length)
{
    for (size_t i = 0; i < pool->catalogue->volumes.count; i++) {
        struct volume *volume = pool->catalogue->volumes.at[i];
        if (!volume->draft && volume->info.parent_id == parent_id && strlen(volume->info.name) == length &&
            memcmp(volume->info.name, name, length) == 0)
            return volume;
    }
    return NULL;
}

struct volume *snapshot_find(const struct volume *volume, const char *name)
{
    return find_named(volume->pool, volume->info.id, name, strlen(name));
}

struct volume *volume_find(struct pool *pool, const char *name)
{
    size_t length = strcspn(name, "@");
    struct volume *volume = find_named(pool, 0, name, length);
    return volume && name[length] ? snapshot_find(volume, name + length + 1) : volume;
}

void volume_hold(struct volume *volume)
{
    volume->holds++;
}

void volume_drop(struct volume *volume)
{
    REQUIRE(volume->holds > 0);
    volume->holds--;
}
