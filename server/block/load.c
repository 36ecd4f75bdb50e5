/* The load of a pool's initiators, over all their sessions, volumes and gateways. */
#include "server/block/state.h"

#define INITIATORS_MAX 1024 /* for each pool; any further ones count together */
#define OTHERS "(others)"

static struct initiator_load *find(const struct site *site, const char *name)
{
    LIST_EACH (struct initiator_load, initiator, &site->initiators, link)
        if (!strcmp(initiator->name, name))
            return initiator;
    return NULL;
}

struct load_counters *site_load_of(void *context, const struct block_client *client)
{
    struct site *site = context;
    const char *name = client->name[0] ? client->name : client->address;
    if (!find(site, name) && site->initiator_count >= INITIATORS_MAX)
        name = OTHERS;
    struct initiator_load *initiator = find(site, name);
    if (!initiator) {
        initiator = must_alloc(sizeof *initiator);
        text_copy(initiator->name, sizeof initiator->name, name);
        list_append(&site->initiators, &initiator->link);
        site->initiator_count++;
    }
    return &initiator->counters;
}

void site_free_load(struct site *site)
{
    for (struct list *link; (link = list_pop(&site->initiators));)
        free(CONTAINER_OF(link, struct initiator_load, link));
}

/* Both exports of a volume have one unit. */
static bool is_second_export(const struct target *target, const struct export *export)
{
    return target->protocol == PROTOCOL_NBD &&
           export_by_volume(target->site, PROTOCOL_ISCSI, export->volume_id, NULL);
}

void gateway_each_load(struct gateway *gateway, struct pool *pool,
                       void (*of_volume)(void *, uint64_t id, const struct load_counters *),
                       void (*of_initiator)(void *, const char *name, const struct load_counters *),
                       void *argument)
{
    const struct site *site = site_of(gateway, pool);
    if (!site)
        return;
    LIST_EACH (struct target, target, &site->targets, link)
        for (const struct export *export = target->exports; export < target->exports + target->export_count;
             export ++)
            if (export->unit && !is_second_export(target, export))
                of_volume(argument, export->volume_id, &unit_counters(export->unit)->load);
    LIST_EACH (struct initiator_load, initiator, &site->initiators, link)
        of_initiator(argument, initiator->name, &initiator->counters);
}
