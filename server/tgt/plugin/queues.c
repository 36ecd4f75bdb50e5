/*
 * Which request goes to reod next, and what each pool and session holds of the ring.
 *
 * Pools take turns, and so do the units of a pool. The commands of one unit keep their order, whatever their
 * sessions: a write that an initiator has given up on must not be overtaken by those that it sends by another
 * path. Notices go first, and enquiries first in their pool. A pool with nothing in reod may always send one
 * command, so every queue moves.
 */
#include "server/block/share.h"
#include "server/tgt/plugin/plugin.h"

#define BACKLOG_PAGES_MAX (2 * GIB / PAGE_BYTES)

static const uint64_t totals[RESOURCES] = {
    [HELD_SLOTS] = RING_SLOTS, [HELD_PAGES] = RING_DATA_PAGES, [HELD_BACKLOG] = BACKLOG_PAGES_MAX};

struct pool_queue *queue_for(struct plugin_channel *channel, const char *key, size_t length)
{
    LIST_EACH (struct pool_queue, pool, &channel->pools, link)
        if (strlen(pool->key) == length && !memcmp(pool->key, key, length))
            return pool;
    struct pool_queue *pool = must_alloc(sizeof *pool + length + 1);
    memcpy(pool->key, key, length);
    pool->channel = channel;
    list_init(&pool->turn);
    list_init(&pool->turns);
    list_init(&pool->enquiries);
    list_append(&channel->pools, &pool->link);
    return pool;
}

void queue_charge(struct pool_queue *pool, struct nexus *nexus, enum resource resource, int64_t amount)
{
    pool->channel->held[resource] += amount;
    pool->held[resource] += amount;
    nexus->held[resource] += amount;
}

/* What a session holds counts twice, which leaves a third of its pool's share to the pool's other sessions.
 */
bool queue_allows(const struct pool_queue *pool, const struct nexus *nexus, enum resource resource,
                  uint64_t wanted)
{
    uint64_t held = pool->held[resource] + (nexus ? nexus->held[resource] : 0);
    return share_allows(totals[resource], pool->channel->held[resource], held, wanted);
}

/* The buffer of a read is not touched while it waits. */
int64_t request_backlog(const struct plugin_request *request)
{
    const struct ring_request *entry = &request->entry;
    return 1 + (entry->direction == SCSI_DATA_OUT ? entry->data_bytes / PAGE_BYTES : 0);
}

static bool is_enquiry(const struct plugin_request *request)
{
    return scsi_is_enquiry(request->entry.cdb, request->entry.direction, request->entry.data_bytes);
}

void queue_add(struct plugin_channel *channel, struct plugin_request *request, bool first)
{
    struct unit *unit = request->unit;
    struct list *queue = !request->command     ? &channel->notices
                         : is_enquiry(request) ? &unit->pool->enquiries
                                               : &unit->waiting;
    list_append(first ? queue->next : queue, &request->link);
    if (!request->command)
        return;
    queue_charge(unit->pool, request->nexus, HELD_BACKLOG, request_backlog(request));
    if (queue == &unit->waiting && list_empty(&unit->turn))
        list_append(&unit->pool->turns, &unit->turn);
    if (list_empty(&unit->pool->turn))
        list_append(&channel->turns, &unit->pool->turn);
}

static void next_turn(struct list *turns, struct list *turn, bool done)
{
    list_remove(turn);
    if (!done)
        list_append(turns, turn);
}

void queue_remove(struct plugin_request *request)
{
    struct unit *unit = request->unit;
    list_remove(&request->link);
    if (!request->command)
        return;
    struct pool_queue *pool = unit->pool;
    queue_charge(pool, request->nexus, HELD_BACKLOG, -request_backlog(request));
    if (!is_enquiry(request))
        next_turn(&pool->turns, &unit->turn, list_empty(&unit->waiting));
    next_turn(&pool->channel->turns, &pool->turn, list_empty(&pool->turns) && list_empty(&pool->enquiries));
}

static bool fits(const struct pool_queue *pool, const struct nexus *nexus, unsigned pages)
{
    return !pool->held[HELD_SLOTS] ||
           (queue_allows(pool, nexus, HELD_SLOTS, 1) && queue_allows(pool, nexus, HELD_PAGES, pages));
}

/* A command that does not fit keeps its turn, and smaller ones may not take the room that it waits for. */
static struct plugin_request *next_of_pool(const struct pool_queue *pool)
{
    static uint64_t round;
    /* They may go a little beyond the share. Only a cluster without an owner for the pool holds them. */
    if (!list_empty(&pool->enquiries) &&
        share_allows(RING_SLOTS, pool->channel->held[HELD_SLOTS], pool->held[HELD_SLOTS] * 7 / 8, 1))
        return CONTAINER_OF(pool->enquiries.next, struct plugin_request, link);
    round++;
    LIST_EACH (struct unit, unit, &pool->turns, turn) {
        struct plugin_request *request = CONTAINER_OF(unit->waiting.next, struct plugin_request, link);
        unsigned pages = request->copied ? arena_pages(request->entry.data_bytes) : 0;
        if (!fits(pool, NULL, pages))
            break;
        if (request->nexus->passed_over != round && fits(pool, request->nexus, pages))
            return request;
        request->nexus->passed_over = round;
    }
    return NULL;
}

struct plugin_request *queue_take(struct plugin_channel *channel,
                                  bool (*place)(struct plugin_channel *, struct plugin_request *))
{
    if (!list_empty(&channel->notices))
        return CONTAINER_OF(list_pop(&channel->notices), struct plugin_request, link);
    LIST_EACH (struct pool_queue, pool, &channel->turns, turn) {
        struct plugin_request *request = next_of_pool(pool);
        if (request && place(channel, request)) {
            queue_remove(request);
            return request;
        }
    }
    return NULL;
}
