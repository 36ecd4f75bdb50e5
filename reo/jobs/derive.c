/* The layouts that a segment can take without moving its data. Each is worked out once. */
#include "reo/jobs/scheduler.h"

#define HOW_PARTIAL_PARITY 256

static struct layout *derive(struct pool *pool, const struct layout *from, uint64_t how)
{
    struct jobs *jobs = pool->jobs;
    for (size_t i = 0; i < jobs->derived.count; i++) {
        if (jobs->derived.at[i].from == from && jobs->derived.at[i].how == how)
            return jobs->derived.at[i].layout;
    }
    struct code *code = NULL;
    struct layout *layout = NULL;
    int status =
        how < HOW_PARTIAL_PARITY
            ? code_change(from->code, (enum code_change)how, &code)
            : code_add_partial_parity(from->code, (unsigned)(how / HOW_PARTIAL_PARITY), how & 1, &code, NULL);
    if (!status && !layout_create(code, from->strip_bytes, pool->store.label.slab_bytes, &layout, NULL))
        layout = layout_intern(&pool->exec.segments, layout);
    if (!status)
        code_free(code);
    /* Pool addresses must keep their meaning. */
    if (layout && (layout->band_rows != from->band_rows || layout->band_slots != from->band_slots ||
                   (layout->code->data_pages != from->code->data_pages && from->rows < CHUNK_PAGES)))
        layout = NULL;
    *ARRAY_ADD(&jobs->derived) = (struct derived){from, how, layout};
    return layout;
}

struct layout *layout_changed(struct pool *pool, const struct layout *from, enum code_change change)
{
    return derive(pool, from, change);
}

struct layout *layout_with_partial_parity(struct pool *pool, const struct layout *from)
{
    const struct settings *settings = &pool->settings;
    return settings->spp
               ? derive(pool, from, (settings->spp + 1) * HOW_PARTIAL_PARITY + settings->spp_vertical)
               : NULL;
}
