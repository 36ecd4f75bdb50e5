#include "server/reod/problems.h"

#include "server/cluster/cluster.h"

void registry_add_problems(const struct registry *registry, const char *pool, json_t *problems)
{
    if (registry->cluster && !pool[0])
        cluster_add_problems(registry->cluster, problems);
}
