/* A volume's class: naming it, moving the volume there chunk by chunk, and telling where its data lies. */
#include "reo/base/units.h"
#include "reo/volume/catalogue.h"

typedef ARRAY(struct line *) line_array;

static const struct volume *head_of(const struct volume *volume)
{
    return is_snapshot(volume) ? volume_by_id(volume->pool, volume->info.parent_id) : volume;
}

const char *volume_class_name(const struct volume *volume)
{
    return head_of(volume)->class_id == AUTO_CLASS_ID ? CLASS_AUTO : volume_class(head_of(volume))->name;
}

bool volume_is_moving(const struct volume *volume)
{
    return head_of(volume)->move_from;
}

int volume_class_choose(struct pool *pool, const char *name, uint8_t *id, struct error *err)
{
    struct pool_class *class;
    if (strcmp(name, CLASS_AUTO) == 0) {
        *id = AUTO_CLASS_ID;
        return classes_check_format(pool, "class=auto", err);
    }
    int status = class_find(pool, name, &class, err);
    if (status)
        return status;
    *id = class->id;
    return class_open(class, err);
}

static uint64_t line_pages_in(const struct line *line, unsigned id)
{
    uint64_t elsewhere = 0;
    for (unsigned other = 1; other < CLASSES_MAX; other++)
        elsewhere += line->class_pages[other];
    return id ? line->class_pages[id] : line->held_pages - min_u64(elsewhere, line->held_pages);
}

/* The least that would have to move. What clones share may stay where it is. */
static uint64_t bytes_to_move(const struct volume *volume, unsigned id)
{
    const struct line *line = volume->line;
    for (size_t i = 0; i < line->views.count; i++) {
        if (line->views.at[i].fork)
            return 0;
    }
    uint64_t staying = line_pages_in(line, id) + line->shared_entries * CHUNK_PAGES;
    return (line->held_pages - min_u64(staying, line->held_pages)) * PAGE_BYTES;
}

int volume_class_check_room(const struct volume *volume, uint8_t id, struct error *err)
{
    if (id == AUTO_CLASS_ID || id == volume->class_id)
        return 0;
    struct pool_class *class = &volume->pool->classes[id];
    uint64_t needed = bytes_to_move(volume, id), free_bytes = class_free_pages(class) * PAGE_BYTES;
    /* Within a tier, what it leaves behind becomes free for the move. */
    uint64_t left_behind = volume_class(volume)->fast == class->fast ? needed / 2 : 0;
    if (needed <= free_bytes + left_behind || line_to_purge(volume->pool))
        return 0;
    char texts[2][UNIT_TEXT_BYTES];
    error_format(err, ENOSPC, "volume %s would not fit: %s have to move, and class %s has %s free",
                 volume->info.name, size_format(needed, texts[0]), class->name,
                 size_format(free_bytes, texts[1]));
    error_next(err, "add %smembers, or delete snapshots or volumes", class->fast ? "fast " : "");
    return ENOSPC;
}

/* Naming the same class again has its data checked again. */
void volume_class_change(struct volume *volume, uint8_t id)
{
    volume->class_id = id;
    volume->move_from = has_several_classes(volume->pool) ? 1 : 0;
    volume->move_status = 0;
    volume->pool->catalogue->class_changes++;
}

static void add_with_ancestors(line_array *lines, struct line *line)
{
    for (; line; line = line->parent) {
        size_t index = 0;
        while (index < lines->count && lines->at[index]->id > line->id)
            index++;
        if (index < lines->count && lines->at[index] == line)
            return;
        *ARRAY_ADD(lines) = line;
        memmove(lines->at + index + 1, lines->at + index, (lines->count - 1 - index) * sizeof *lines->at);
        lines->at[index] = line;
    }
}

/* All that the volume and its snapshots see. */
static line_array lines_of(const struct volume *volume)
{
    const struct catalogue *catalogue = volume->pool->catalogue;
    line_array lines = {0};
    add_with_ancestors(&lines, volume->line);
    for (size_t i = 0; i < catalogue->volumes.count; i++) {
        if (catalogue->volumes.at[i]->info.parent_id == volume->info.id)
            add_with_ancestors(&lines, catalogue->volumes.at[i]->line);
    }
    return lines;
}

/*
 * Orders for the next chunks from *chunk on, which becomes UINT64_MAX after the last. No lock is needed:
 * an entry that appears meanwhile is of new pages, which are in the right class.
 */
static int list_orders(struct pool *pool, const line_array *lines, uint64_t *chunk, size_t most,
                       order_array *orders)
{
    uint64_t *next = must_alloc(lines->count * sizeof *next);
    int status = 0;
    for (size_t listed = 0; listed < most && *chunk != UINT64_MAX && !status; listed++) {
        uint64_t first = UINT64_MAX;
        for (size_t i = 0; i < lines->count && !status; i++) {
            if (!listed || next[i] < *chunk) {
                next[i] = *chunk;
                status = map_next(pool, lines->at[i], false, &next[i]);
                status = status == ENOENT ? 0 : status;
            }
            first = min_u64(first, next[i]);
        }
        for (size_t i = 0; i < lines->count && first != UINT64_MAX; i++) {
            if (next[i] == first)
                *ARRAY_ADD(orders) = (struct sort_order){lines->at[i], first, WISH_STAY};
        }
        *chunk = first == UINT64_MAX ? first : first + 1;
    }
    free(next);
    return status;
}

/* The gate keeps the volume from being deleted. */
int volume_move_step(struct pool *pool, uint64_t volume_id, size_t chunks, uint64_t *pages)
{
    lock_take(&pool->gate, LOCK_SHARED);
    struct volume *volume = volume_by_id(pool, volume_id);
    line_array lines = volume ? lines_of(volume) : (line_array){0};
    order_array orders = {0};
    struct sorted sorted = {.accepts_loss = true};
    uint64_t chunk = volume ? volume->move_from - 1 : 0;
    int status = volume ? list_orders(pool, &lines, &chunk, chunks, &orders) : 0;
    if (!status)
        status = chunks_sort(pool, &orders, &sorted);
    if (!status && chunk == UINT64_MAX) /* it is not said to be in its class before it is there for good */
        status = pool_sync(pool, NULL);
    if (volume && !status && !sorted.unfinished) {
        volume->move_from = chunk + 1;
        if (!volume->move_from)
            reservation_after_move(volume);
        struct txn *txn = txn_begin(&pool->store);
        volume_put(txn, volume);
        txn_commit(txn);
    }
    lock_release(&pool->gate);
    *pages += max_u64(sorted.pages, orders.count);
    free(orders.at);
    free(lines.at);
    return status;
}

/* In proportion to what its line and that one's ancestors hold. */
static void estimate_shares(const struct volume *volume, uint64_t *weights)
{
    bool counted = true;
    for (const struct line *line = volume->line; line; line = line->parent) {
        counted &= line_is_counted(line);
        for (unsigned id = 0; id < CLASSES_MAX; id++)
            weights[id] += line_pages_in(line, id);
    }
    uint64_t known = 0, mapped = volume->info.used_bytes / PAGE_BYTES;
    for (unsigned id = 0; id < CLASSES_MAX; id++)
        known += weights[id];
    if (!counted)
        weights[0] += max_u64(mapped - min_u64(known, mapped), 1);
}

bool volume_available(const struct volume *volume)
{
    uint64_t weights[CLASSES_MAX] = {0};
    bool available = class_available(volume_class(head_of(volume)));
    if (available && !pool_available(volume->pool))
        estimate_shares(volume, weights);
    CLASSES_EACH (class, volume->pool)
        available &= !weights[class->id] || class_available(class);
    return available;
}

static int count_chunk(struct volume *volume, uint64_t *chunk, uint64_t *weights)
{
    struct pool *pool = volume->pool;
    struct chunk_view view;
    lock_take(&pool->gate, LOCK_SHARED);
    int status = map_next(pool, volume->line, true, chunk);
    if (!status) {
        key_lock(&pool->catalogue->chunks, chunk_lock(volume->line, *chunk), LOCK_SHARED);
        status = volume_view(volume, *chunk, ALL_PAGES, &view);
        BITS_EACH (page, status ? 0 : view.written)
            weights[address_class(pool, view.places[page])->id] += CHUNK_BYTES / bit_count(view.written);
        key_unlock(&pool->catalogue->chunks, chunk_lock(volume->line, *chunk));
    }
    lock_release(&pool->gate);
    return status;
}

/* Leaves the weights as they are if the map takes too long, or cannot be read. */
static void count_shares(struct volume *volume, uint64_t patience, uint64_t *weights)
{
    struct store *store = &volume->pool->store;
    uint64_t counted[CLASSES_MAX] = {0}, began = store_now(store);
    int status = 0;
    for (uint64_t chunk = 0, seen = 1; !status && store_now(store) - began < patience; chunk++, seen++) {
        status = count_chunk(volume, &chunk, counted);
        if (seen % 256 == 0)
            fiber_yield(store->sched);
    }
    if (status == ENOENT)
        memcpy(weights, counted, sizeof counted);
}

int volume_class_shares(struct volume *volume, uint64_t patience, struct class_share *shares, size_t *count,
                        struct error *err)
{
    struct pool *pool = volume->pool;
    uint64_t weights[CLASSES_MAX] = {0}, sum = 0, passed = 0, given = 0;
    int status = pool_enter(pool, false, err);
    if (status)
        return status;
    volume_hold(volume);
    estimate_shares(volume, weights);
    unsigned classes = 0;
    for (unsigned id = 0; id < CLASSES_MAX; id++)
        classes += weights[id] > 0;
    if (classes > 1)
        count_shares(volume, patience, weights);
    CLASSES_EACH (class, pool)
        sum += weights[class->id];
    *count = 0;
    CLASSES_EACH (class, pool) {
        if (!weights[class->id] || !volume->info.used_bytes)
            continue;
        passed += weights[class->id];
        uint64_t used = volume->info.used_bytes / PAGE_BYTES;
        uint64_t until = passed == sum ? used : (uint64_t)((double)used * (double)passed / (double)sum + 0.5);
        text_copy(shares[*count].name, NAME_BYTES, class->name);
        shares[(*count)++].bytes = (until - given) * PAGE_BYTES;
        given = until;
    }
    volume_drop(volume);
    pool_leave(pool);
    return 0;
}
