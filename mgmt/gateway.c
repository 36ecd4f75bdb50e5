/* Routes about the gateway and the cluster as a whole. */
#include "mgmt/handlers.h"

#include "mgmt/features.h"

#include <inttypes.h>
#include <stdio.h>

int show_server(struct api_call *call)
{
    call->reply = call->host->exports->gateway(call->host->context);
    set_text(call->reply, "name", call->host->name);
    set_text(call->reply, "version", REO_VERSION);
    set_text(call->reply, "role", role_name(call->request->caller.role));
    return 0;
}

static int add_events(struct api_call *call, struct hosted_pool *hosted, void *page)
{
    json_t *events = call->host->pools->events(hosted);
    for (size_t i = json_array_size(events); i--;) {
        json_t *event = json_array_get(events, i);
        char key[2 * NAME_BYTES];
        snprintf(key, sizeof key, "%016" PRIx64 "/%s", ~(uint64_t)field_number(event, "id"), hosted->name);
        page_add(page, key, json_incref(event));
    }
    json_decref(events);
    return 0;
}

int list_events(struct api_call *call)
{
    return page_of_pools(call, add_events);
}

json_t *cluster_json(const struct api_host *host)
{
    if (host->cluster) {
        json_t *cluster;
        int status = host->cluster->status(host->cluster_context, &cluster, NULL);
        REQUIRE(status == 0);
        set_flag(cluster, "clustered", true);
        return cluster;
    }
    json_t *names = host->pools->names(host->context), *pools = json_array();
    for (size_t i = 0; i < json_array_size(names); i++)
        json_array_append_new(
            pools, json_pack("{sssssi}", "name", item_text(names, i), "owner", host->name, "epoch", 0));
    return json_pack("{sb ss sb si s[{ss ss ss so so}] so}", "clustered", false, "gateway", host->name,
                     "quorum", true, "failovers", 0, "gateways", "name", host->name, "state", "up", "address",
                     "", "pools", names, "features", features_to_json(features_known()), "pools", pools);
}

int show_cluster(struct api_call *call)
{
    call->reply = cluster_json(call->host);
    return 0;
}

static int set_drained(struct api_call *call, bool drained)
{
    const struct api_host *host = call->host;
    if (!host->cluster) {
        error_format(call->err, EINVAL, "this gateway is not in a cluster");
        error_next(call->err, "start each reod with --etcd and --name");
        return EINVAL;
    }
    int status =
        host->cluster->drain(host->cluster_context, field_text(call->path, "gateway"), drained, call->err);
    return status ? status : show_cluster(call);
}

int drain_gateway(struct api_call *call)
{
    return set_drained(call, true);
}

int resume_gateway(struct api_call *call)
{
    return set_drained(call, false);
}
