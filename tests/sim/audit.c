#include "tests/sim/audit.h"

#include "reo/pool/groups.h"
#include "reo/volume/catalogue.h"

#include <inttypes.h>

struct mapped_chunk {
    struct hash_node node;
    unsigned slots, unshared;
};

struct audit {
    struct pool *pool;
    struct error *err;
    struct hash by_address;
    ARRAY(struct mapped_chunk *) chunks;
    mapping_array versions, owners;
    uint64_t held_pages, shared_entries, indexed_entries; /* of the line at hand */
    uint64_t class_pages[CLASSES_MAX];                    /* likewise */
    bool moves_pending;
};

static int wrong(struct audit *audit, const struct mapping *mapping, const char *what)
{
    return error_set(audit->err, EBADMSG, "line %" PRIu64 ", chunk %" PRIu64 ", epoch %u: %s",
                     mapping->line->id, mapping->chunk, mapping->epoch, what);
}

static int note_slot(struct audit *audit, const struct mapping *mapping, uint64_t place, bool shared)
{
    struct mapped_chunk *chunk = HASH_FIND(struct mapped_chunk, &audit->by_address, chunk_of(place));
    if (!chunk) {
        chunk = *ARRAY_ADD(&audit->chunks) = must_alloc(sizeof *chunk);
        hash_insert(&audit->by_address, &chunk->node, chunk_of(place));
    }
    unsigned slot = 1u << place % CHUNK_PAGES;
    if (slot & (shared ? chunk->unshared : chunk->slots))
        return wrong(audit, mapping, "another entry has one of its pages");
    chunk->slots |= slot;
    chunk->unshared |= shared ? 0 : slot;
    return 0;
}

static int check_is_owner(struct audit *audit, const struct mapping *mapping, uint64_t address)
{
    int status = chunk_owners(audit->pool, address, &audit->owners);
    for (size_t i = 0; i < audit->owners.count && !status; i++) {
        if (same_key(&audit->owners.at[i], mapping))
            return 0;
    }
    return status ? status : wrong(audit, mapping, "it cannot be found from one of its pages");
}

static int check_places(struct audit *audit, const struct mapping *mapping)
{
    const struct map_entry *entry = &mapping->entry;
    if (entry->written & ~entry->covers || !entry->address != !(entry->written & entry->kept) ||
        (entry->shared && entry->covers != ALL_PAGES))
        return wrong(audit, mapping, "it is malformed");
    uint64_t checked = 0;
    int status = 0;
    BITS_EACH (page, entry_held(entry)) {
        bool in_base = entry->kept & BIT(page);
        uint64_t place = in_base ? entry->address + page : entry->places[page];
        audit->class_pages[address_class(audit->pool, place)->id]++;
        if (!status)
            status = note_slot(audit, mapping, place, in_base && entry->shared);
        if (!status && chunk_of(place) != checked)
            status = check_is_owner(audit, mapping, checked = chunk_of(place));
    }
    return status;
}

static int check_hints(struct audit *audit, size_t index)
{
    const struct mapping *mapping = &audit->versions.at[index];
    for (const struct mapping *older = mapping + 1; older < audit->versions.at + audit->versions.count;
         older++) {
        BITS_EACH (page, older->entry.covers & ~mapping->entry.covers) {
            if (older->epoch > mapping->entry.hints[page])
                return wrong(audit, mapping, "a hint passes over an entry");
        }
    }
    return 0;
}

static int check_index(struct audit *audit, const struct mapping *mapping)
{
    const struct line *line = mapping->line;
    struct value value;
    int status = tree_get(audit->pool->store.tree,
                          key_make(KEY_CHANGE, line->id, mapping->epoch, mapping->chunk), &value);
    if (status && status != ENOENT)
        return status;
    bool needed = line->indexed_from && mapping->epoch >= line->indexed_from &&
                  (line->parent || line_has_view(line, 0, mapping->epoch));
    bool listed = !status;
    return listed == mapping->entry.indexed && (listed || !needed)
               ? 0
               : wrong(audit, mapping, "the index is wrong");
}

static unsigned note_seen(void *unseen, struct volume *volume, unsigned pages)
{
    (void)volume;
    *(unsigned *)unseen &= ~pages;
    return pages;
}

static int check_seen(struct audit *audit, size_t index)
{
    unsigned unseen = audit->versions.at[index].entry.written;
    if (line_to_purge(audit->pool))
        return 0;
    int status = version_viewers(audit->pool, &audit->versions, index, unseen, note_seen, &unseen);
    return status || !unseen ? status
                             : wrong(audit, &audit->versions.at[index], "nobody sees some of its pages");
}

/* The least tolerance that those who see these pages were promised. */
static int tolerance_owed(struct pool *pool, struct mapping mapping, unsigned pages, unsigned *owed)
{
    struct votes votes = {0};
    mapping.entry.written = (uint16_t)pages;
    int status = mapping_votes(pool, &mapping, &votes);
    *owed = 0;
    BITS_EACH (id, votes.classes)
        *owed = (unsigned)max_u64(*owed, class_tolerance(&pool->classes[id]));
    if (votes.auto_volume || votes.auto_snapshot) {
        const struct pool_class *cold = default_class(pool), *hot = &pool->classes[pool->settings.hot_class];
        *owed = (unsigned)max_u64(*owed, min_u64(class_tolerance(cold), class_tolerance(hot)));
    }
    return status;
}

/* Nobody's data is less safe than its class says. After a purge, one entry's pages may have different
 * viewers. */
static int check_classes(struct audit *audit, const struct mapping *mapping)
{
    unsigned pages[CLASSES_MAX] = {0}, owed;
    BITS_EACH (page, audit->moves_pending ? 0 : mapping->entry.written)
        pages[address_class(audit->pool, mapping->entry.places[page])->id] |= 1u << page;
    int status = 0;
    CLASSES_EACH (class, audit->pool) {
        if (!status && pages[class->id] &&
            !(status = tolerance_owed(audit->pool, *mapping, pages[class->id], &owed)) &&
            class_tolerance(class) < owed)
            status = wrong(audit, mapping, "it lies in a class that is too weak");
    }
    return status;
}

static int check_chunk(struct audit *audit, struct line *line, uint64_t chunk)
{
    int status = map_versions(audit->pool, line, chunk, &audit->versions);
    for (size_t i = 0; i < audit->versions.count && !status; i++) {
        const struct mapping *mapping = &audit->versions.at[i];
        audit->held_pages += bit_count(entry_held(&mapping->entry));
        audit->shared_entries += mapping->entry.shared;
        audit->indexed_entries += mapping->entry.indexed;
        if (!(status = check_places(audit, mapping)) && !(status = check_hints(audit, i)) &&
            !(status = check_index(audit, mapping)) && !(status = check_classes(audit, mapping)))
            status = check_seen(audit, i);
    }
    return status;
}

static int check_line(struct audit *audit, struct line *line)
{
    int status = 0;
    audit->held_pages = audit->shared_entries = audit->indexed_entries = 0;
    memset(audit->class_pages, 0, sizeof audit->class_pages);
    for (uint64_t chunk = 0; !status && !(status = map_next(audit->pool, line, false, &chunk)); chunk++)
        status = check_chunk(audit, line, chunk);
    if (status != ENOENT)
        return status;
    struct epoch_range all = {line, 0, EPOCH_PRESENT};
    for (uint64_t epoch = 1, chunk = 0; !(status = changes_next(audit->pool, all, &epoch, &chunk)); chunk++)
        audit->indexed_entries--;
    if (status != ENOENT)
        return status;
    bool miscounted = line_is_counted(line) && (line->held_pages != audit->held_pages ||
                                                line->shared_entries != audit->shared_entries);
    for (unsigned id = 1; id < CLASSES_MAX; id++)
        miscounted |= line->class_pages[id] != audit->class_pages[id];
    if (miscounted || audit->indexed_entries)
        return error_set(audit->err, EBADMSG, "line %" PRIu64 " is miscounted", line->id);
    return 0;
}

struct segment_tally {
    uint64_t used_chunks, hole_pages, empty_bands;
};

static int check_group(struct audit *audit, const struct segment *segment, const struct group_map *map,
                       uint32_t group, struct segment_tally *tally)
{
    const struct layout *layout = segment->layout;
    for (uint32_t band = 0; band < bands_in_group(layout, group); band++) {
        tally->empty_bands +=
            group < segment->counted_groups && !band_has_any(layout, map->used, band * layout->band_slots);
        for (uint32_t i = 0; i < layout->band_chunks; i++) {
            uint64_t address =
                address_make(segment->node.key, group * group_bands(layout) + band, i * CHUNK_PAGES);
            const struct mapped_chunk *mapped = HASH_FIND(struct mapped_chunk, &audit->by_address, address);
            unsigned used = slot_used_pages(map, band * layout->band_slots + i);
            if (used != (mapped ? mapped->slots : 0))
                return error_set(audit->err, EBADMSG,
                                 "chunk %#" PRIx64 " has the pages %#x in use, and %#x mapped", address, used,
                                 mapped ? mapped->slots : 0);
            tally->used_chunks += used != 0;
            tally->hole_pages += used ? CHUNK_PAGES - bit_count(used) : 0;
        }
    }
    return 0;
}

static int check_segment(struct audit *audit, const struct segment *segment)
{
    struct segment_tally tally = {0};
    int status = 0;
    for (uint32_t group = 0; group < layout_groups(segment->layout) && !status; group++) {
        struct group_map *map;
        if ((status = group_pin(audit->pool, segment->node.key, group, &map)))
            break;
        status = check_group(audit, segment, map, group, &tally);
        group_unpin(audit->pool, map);
    }
    if (!status && (tally.used_chunks != segment->used_chunks || tally.hole_pages != segment->hole_pages ||
                    tally.empty_bands != segment->empty_bands))
        return error_set(audit->err, EBADMSG, "segment %" PRIu64 " is miscounted", segment->node.key);
    return status;
}

struct others {
    const struct volume *volume;
    unsigned pages;
};

static unsigned note_other(void *argument, struct volume *volume, unsigned pages)
{
    struct others *others = argument;
    others->pages |= volume == others->volume ? 0 : pages;
    return 0;
}

/* The pages of the chunk that the volume can overwrite without new room. */
static int count_own(struct volume *volume, uint64_t chunk, uint64_t *count)
{
    struct map_walk walk = {volume->line, volume->line->epoch, chunk, ALL_PAGES};
    struct mapping found;
    unsigned pages;
    int status;
    while (!(status = map_walk_next(volume->pool, &walk, &found, &pages))) {
        struct others others = {volume, found.entry.shared ? found.entry.kept : 0};
        if ((status = mapping_viewers(volume->pool, &found, pages, note_other, &others)))
            break;
        BITS_EACH (page, pages & found.entry.written & ~others.pages)
            *count += chunk * CHUNK_BYTES + page * PAGE_BYTES < volume->info.size_bytes &&
                      address_class(volume->pool, found.entry.places[page]) == volume_class(volume);
    }
    return status == ENOENT ? 0 : status;
}

/* Every page that a reserved volume does not own is owed to it. */
static int check_promises(struct audit *audit, const struct pool_class *class)
{
    uint64_t owed = 0;
    for (size_t i = 0; i < audit->pool->catalogue->volumes.count; i++) {
        struct volume *volume = audit->pool->catalogue->volumes.at[i];
        if (!volume->info.reserved || volume_class(volume) != class)
            continue;
        uint64_t own = 0, size = divide_up(volume->info.size_bytes, PAGE_BYTES);
        int status = 0;
        for (uint64_t chunk = 0; !status && !(status = map_next(audit->pool, volume->line, true, &chunk));
             chunk++)
            status = count_own(volume, chunk, &own);
        if (status != ENOENT)
            return status;
        if (own + volume->reservation.owed_pages < size)
            return error_set(audit->err, EBADMSG,
                             "%s has %" PRIu64 " pages, owns %" PRIu64 " and is owed %" PRIu64,
                             volume->info.name, size, own, volume->reservation.owed_pages);
        owed += volume->reservation.owed_pages;
    }
    return owed == class->promises.owed_pages
               ? 0
               : error_set(audit->err, EBADMSG, "class %s has lost count of what it owes", class->name);
}

static int check_all(struct audit *audit)
{
    struct pool *pool = audit->pool;
    uint64_t used_chunks = 0;
    CLASSES_EACH (class, pool)
        used_chunks += class->used_chunks;
    audit->moves_pending = pool->sort_from;
    for (size_t i = 0; i < pool->catalogue->volumes.count; i++)
        audit->moves_pending |= pool->catalogue->volumes.at[i]->move_from != 0;
    int status = 0;
    for (size_t i = 0; i < pool->catalogue->lines.count && !status; i++)
        status = check_line(audit, pool->catalogue->lines.at[i]);
    for (size_t i = 0; i < pool->exec.segments.all.count && !status; i++)
        status = check_segment(audit, pool->exec.segments.all.at[i]);
    CLASSES_EACH (class, pool)
        status = status ? status : check_promises(audit, class);
    if (!status && used_chunks != audit->chunks.count)
        return error_set(audit->err, EBADMSG, "%zu chunks are mapped, and %" PRIu64 " in use",
                         audit->chunks.count, used_chunks);
    return status;
}

int audit_maps(struct pool *pool, struct error *err)
{
    struct audit audit = {.pool = pool, .err = err};
    int status = pool_enter(pool, false, err);
    if (status)
        return status;
    lock_take(&pool->members_lock, LOCK_EXCLUSIVE);
    lock_take(&pool->gate, LOCK_EXCLUSIVE);
    status = check_all(&audit);
    lock_release(&pool->gate);
    lock_release(&pool->members_lock);
    pool_leave(pool);
    for (size_t i = 0; i < audit.chunks.count; i++)
        free(audit.chunks.at[i]);
    free(audit.chunks.at);
    free(audit.versions.at);
    free(audit.owners.at);
    hash_free(&audit.by_address);
    return status;
}
