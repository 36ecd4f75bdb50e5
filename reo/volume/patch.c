/* What a write, an unmap or a copy does to the map of one chunk of a volume. */
#include "reo/volume/catalogue.h"

/* The snapshots that kept inherited pages may be gone, and no purge would come for them. */
static int free_inherited(struct map_change *change, struct map_walk walk)
{
    struct mapping found;
    unsigned pages;
    int status;
    while (!(status = map_walk_next(change->pool, &walk, &found, &pages))) {
        pages &= entry_held(&found.entry);
        if (pages && (status = pages_seen_only_by(change->volume, &found, &pages)))
            return status;
        if (!pages)
            continue;
        store_reached(&change->pool->store, "inherited chunk freed");
        struct mapping rest = found;
        entry_drop_pages(&rest.entry, pages);
        change_put(change, &rest, &found.entry);
    }
    return status == ENOENT ? 0 : status;
}

static struct mapping patched(const struct volume *volume, const struct chunk_view *view,
                              const struct map_entry *patch)
{
    const struct mapping *top = &view->top;
    struct mapping now = {volume->line, volume->line->epoch, top->chunk, *patch};
    if (mapping_private(volume, top)) {
        now.epoch = top->epoch;
        now.entry = entry_overlay(&top->entry, patch);
    } else if (top->line == volume->line) {
        for (unsigned page = 0; page < CHUNK_PAGES; page++)
            now.entry.hints[page] = top->entry.covers & BIT(page) ? top->epoch : top->entry.hints[page];
    }
    if (!(view->written & ~now.entry.covers))
        now.entry.covers = ALL_PAGES;
    if (now.entry.address && !format_remaps(volume->pool->store.format))
        now.entry.kept = ALL_PAGES;
    return now;
}

int change_patch(struct map_change *change, const struct chunk_view *view, const struct map_entry *patch)
{
    struct volume *volume = change->volume;
    const struct mapping *top = &view->top;
    struct mapping now = patched(volume, view, patch);
    bool private = mapping_private(volume, top), needed = true;
    struct map_walk under = {volume->line, now.epoch - 1, now.chunk, now.entry.covers};
    if (private && !now.entry.written) {
        struct chunk_view hidden;
        int status = map_view(volume->pool, under, &hidden);
        if (status)
            return status;
        needed = hidden.written;
    }
    if (needed)
        change_put(change, &now, private ? &top->entry : NULL);
    else
        change_delete(change, top);
    bool was_mapped = view->written, is_mapped = now.entry.written || view->written & ~now.entry.covers;
    change->mapped_bytes = (is_mapped - was_mapped) * (int64_t)CHUNK_BYTES;
    if (private)
        under.pages &= ~top->entry.covers;
    return top->line ? free_inherited(change, under) : 0;
}

int volume_patch(struct volume *volume, const struct chunk_view *view, const struct map_entry *patch,
                 uint64_t deadline)
{
    struct map_change change = {.pool = volume->pool, .volume = volume};
    return change_commit(&change, change_patch(&change, view, patch), deadline);
}
