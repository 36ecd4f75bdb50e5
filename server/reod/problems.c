#include "server/reod/problems.h"

#include "server/cluster/cluster.h"
#include "server/reod/credentials.h"

/* In a cluster, initiators still reach this gateway's pools through the others. */
static void allow_for_other_paths(json_t *problems)
{
    for (size_t i = 0; i < json_array_size(problems); i++)
        if (field_is(json_array_get(problems, i), "kind", problem_name(PROBLEM_NO_ISCSI)))
            set_text(json_array_get(problems, i), "serving", serving_name(SERVING_PARTLY));
}

static void add_gateway_problems(const struct registry *registry, json_t *problems)
{
    struct error err;
    if (state_check(registry->state, &err) != 0)
        problem_add(problems, PROBLEM_STATE_DIRECTORY, "", json_text(err.message), json_text(err.next));
    if (registry->credentials)
        credentials_add_problems(registry->credentials, problems);
    if (!registry->cluster)
        return;
    if (cluster_has_other_paths(registry->cluster))
        allow_for_other_paths(problems);
    cluster_add_problems(registry->cluster, problems);
}

void registry_add_problems(const struct registry *registry, const char *pool, json_t *problems)
{
    if (!pool[0])
        add_gateway_problems(registry, problems);
    else if (registry->cluster)
        cluster_add_pool_problems(registry->cluster, pool, problems);
}
