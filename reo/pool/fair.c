#include "reo/pool/state.h"
#include "reo/volume.h"

#define LIGHT_REQUESTS_MAX 4
#define LIGHT_BYTES_MAX (256 * KIB)
#define MEMORY SECOND /* for which a volume stays light or heavy after its last such request */
/* The window grows and shrinks so that a rationed write is durable in about this time. */
#define WRITE_TIME (100 * MILLISECOND)
#define WINDOW_BYTES_MIN MIB
#define WINDOW_BYTES_FIRST (8 * MIB)
#define WINDOW_BYTES_MAX (256 * MIB)

void fair_init(struct fair_share *fair, struct sched *sched)
{
    fair->window_bytes = WINDOW_BYTES_FIRST;
    waitq_init(&fair->turns, sched);
}

static void note_light(struct fair_share *fair, const struct tenant *tenant, bool reads, uint64_t now)
{
    if (fair->light[0].tenant != tenant)
        fair->light[1] = fair->light[0];
    fair->light[0].tenant = tenant;
    fair->light[0].until = now + MEMORY;
    if (reads)
        fair->reads_until = now + MEMORY;
}

/* On members that sync at once, nobody waits for a queue. */
static bool applies(const struct pool *pool)
{
    return pool->settings.fair_share && log_gather_gap(pool->store.log);
}

static bool another_is_light(const struct pool *pool, const struct tenant *tenant)
{
    const struct fair_share *fair = &pool->fair;
    return applies(pool) && store_now(&pool->store) < fair->light[fair->light[0].tenant == tenant].until;
}

bool fair_wants_short_queues(const struct pool *pool)
{
    const struct fair_share *fair = &pool->fair;
    uint64_t now = store_now(&pool->store);
    bool beside_heavy =
        now < fair->light[0].until && now < fair->heavy_until && fair->light[0].tenant != fair->heavy;
    return pool->settings.fair_share && (now < fair->reads_until || beside_heavy);
}

static bool fits(const struct pool *pool, const struct tenant *tenant, uint64_t bytes)
{
    return !tenant->writing_bytes || !another_is_light(pool, tenant) ||
           tenant->writing_bytes + bytes <= pool->fair.window_bytes / pool->fair.writers;
}

static void await_turn(struct pool *pool, struct tenant *tenant, uint64_t bytes)
{
    struct fair_share *fair = &pool->fair;
    uint64_t ticket = tenant->came++, patience_ends = store_now(&pool->store) + REQUEST_PATIENCE;
    fair->writers += !tenant->large_writes++;
    bool waited = false;
    while (ticket != tenant->served ||
           (!fits(pool, tenant, bytes) && store_now(&pool->store) < patience_ends)) {
        store_reached(&pool->store, "write rationed");
        waitq_wait_until(&fair->turns, ticket == tenant->served ? patience_ends : NEVER);
        waited = true;
    }
    tenant->served++;
    tenant->writing_bytes += bytes;
    if (waited)
        waitq_wake(&fair->turns);
}

struct fair_turn fair_begin(struct pool *pool, struct tenant *tenant, uint64_t bytes, bool writes)
{
    struct fair_share *fair = &pool->fair;
    uint64_t now = store_now(&pool->store);
    tenant->requests++;
    tenant->bytes += bytes;
    if (tenant->requests > LIGHT_REQUESTS_MAX || tenant->bytes > LIGHT_BYTES_MAX) {
        fair->heavy_until = tenant->heavy_until = now + MEMORY;
        fair->heavy = tenant;
    }
    struct fair_turn turn = {.bytes = bytes, .light = now >= tenant->heavy_until, .reads = !writes};
    turn.large = writes && !turn.light && bytes >= CHUNK_BYTES;
    if (turn.light)
        note_light(fair, tenant, turn.reads, now);
    turn.goes_first = turn.light && pool->settings.fair_share && now < fair->heavy_until;
    if (turn.large) {
        await_turn(pool, tenant, bytes);
        turn.rationed = another_is_light(pool, tenant);
    }
    turn.began = store_now(&pool->store);
    return turn;
}

static void resize_window(struct fair_share *fair, const struct tenant *tenant, const struct fair_turn *turn,
                          uint64_t now)
{
    bool others_wait = tenant->came != tenant->served;
    if (now - turn->began > WRITE_TIME)
        fair->window_bytes -= min_u64(turn->bytes / 4, fair->window_bytes - WINDOW_BYTES_MIN);
    else if (others_wait)
        fair->window_bytes = min_u64(fair->window_bytes + turn->bytes / 8, WINDOW_BYTES_MAX);
}

void fair_end(struct pool *pool, struct tenant *tenant, const struct fair_turn *turn)
{
    struct fair_share *fair = &pool->fair;
    uint64_t now = store_now(&pool->store);
    tenant->requests--;
    tenant->bytes -= turn->bytes;
    if (turn->light)
        note_light(fair, tenant, turn->reads, now);
    if (!turn->large)
        return;
    if (turn->rationed)
        resize_window(fair, tenant, turn, now);
    tenant->writing_bytes -= turn->bytes;
    fair->writers -= !--tenant->large_writes;
    waitq_wake(&fair->turns);
}
