/* The layouts that follow from another, mostly without moving data. Each is worked out once. */
#include "reo/jobs/scheduler.h"

/* Below these, `how` is an enum code_change. */
#define HOW_WIDTH 128
#define HOW_PARTIAL_PARITY 256

static int derive_code(const struct code *from, uint64_t how, struct code **code)
{
    if (how >= HOW_PARTIAL_PARITY)
        return code_add_partial_parity(from, (unsigned)(how / HOW_PARTIAL_PARITY), how & 1, code, NULL);
    if (how >= HOW_WIDTH)
        return code_builtin(from->name, (unsigned)(how - HOW_WIDTH), ROTATE_DEFAULT, code, NULL);
    return code_change(from, (enum code_change)how, code);
}

static bool keeps_addresses(const struct layout *from, const struct layout *to)
{
    return to->band_rows == from->band_rows && to->band_slots == from->band_slots &&
           (to->code->data_pages == from->code->data_pages || from->rows >= CHUNK_PAGES);
}

static struct layout *derive(struct pool *pool, const struct layout *from, uint64_t how)
{
    struct jobs *jobs = pool->jobs;
    for (size_t i = 0; i < jobs->derived.count; i++) {
        if (jobs->derived.at[i].from == from && jobs->derived.at[i].how == how)
            return jobs->derived.at[i].layout;
    }
    struct code *code = NULL;
    struct layout *layout = NULL;
    int status = derive_code(from->code, how, &code);
    if (!status && !layout_create(code, from->strip_bytes, pool->store.format->slab_bytes, &layout, NULL))
        layout = layout_intern(&pool->exec.segments, layout);
    if (!status)
        code_free(code);
    *ARRAY_ADD(&jobs->derived) = (struct derived){from, how, layout};
    return layout;
}

static struct layout *derive_in_place(struct pool *pool, const struct layout *from, uint64_t how)
{
    struct layout *layout = derive(pool, from, how);
    return layout && keeps_addresses(from, layout) ? layout : NULL;
}

struct layout *layout_at_width(struct pool *pool, const struct layout *from, unsigned width)
{
    struct layout *layout = derive(pool, from, HOW_WIDTH + width);
    return layout && layout->code->width == width ? layout : NULL;
}

struct layout *layout_changed(struct pool *pool, const struct layout *from, enum code_change change)
{
    return derive_in_place(pool, from, change);
}

struct layout *layout_with_partial_parity(struct pool *pool, const struct layout *from)
{
    const struct settings *settings = &pool->settings;
    return settings->spp ? derive_in_place(pool, from,
                                           (settings->spp + 1) * HOW_PARTIAL_PARITY + settings->spp_vertical)
                         : NULL;
}
