/* Reads the counters of every open pool into its meter, once a second. */
#include "server/reod/entry.h"

#include "mgmt/api.h"

#include <xxhash.h>

static void read_volume(void *argument, uint64_t volume_id, const struct load_counters *counters)
{
    struct entry *entry = argument;
    struct volume *volume = volume_by_id(entry->pool, volume_id);
    char name[VOLUME_NAME_BYTES];
    meter_read(entry->meter, LOAD_VOLUME, volume_id, volume_full_name(volume, name), *counters);
}

static void read_initiator(void *argument, const char *name, const struct load_counters *counters)
{
    struct entry *entry = argument;
    meter_read(entry->meter, LOAD_INITIATOR, XXH3_64bits(name, strlen(name)), name, *counters);
}

static void read_pool(struct entry *entry)
{
    struct member_status members[POOL_MEMBERS_MAX];
    meter_begin_round(entry->meter, sched_now(entry->registry->loop->sched));
    gateway_each_load(entry->registry->gateway, entry->pool, read_volume, read_initiator, entry);
    for (unsigned i = 0, count = pool_members(entry->pool, members); i < count; i++)
        meter_read(entry->meter, LOAD_MEMBER, XXH3_64bits(members[i].id, UUID_BYTES), members[i].location,
                   members[i].load);
    meter_end_round(entry->meter);
}

void registry_read_load(struct registry *registry)
{
    LIST_EACH (struct entry, entry, &registry->entries, link)
        if (entry_served_pool(entry))
            read_pool(entry);
}
