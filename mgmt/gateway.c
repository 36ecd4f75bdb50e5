/* Routes about the gateway and the cluster as a whole. */
#include "mgmt/handlers.h"

#include "mgmt/features.h"

#include <inttypes.h>
#include <stdio.h>

int show_server(struct call *call)
{
    call->reply = call->host->exports->gateway(call->host->context);
    set_text(call->reply, "name", call->host->name);
    set_text(call->reply, "version", REO_VERSION);
    set_text(call->reply, "role", call->request->admin ? "admin" : "read-only");
    return 0;
}

static int add_pool(struct call *call, struct hosted_pool *hosted, void *pools)
{
    json_array_append_new(pools, pool_json(call, hosted));
    return 0;
}

int show_status(struct call *call)
{
    show_server(call);
    call->reply = json_pack("{so}", "server", call->reply);
    json_t *pools = set_array(call->reply, "pools"), *peers = call_ask_peers(call);
    int status = call_each_pool(call, add_pool, pools);
    json_t *problems = call->host->exports->problems(call->host->context, "");
    for (size_t i = 0; i < json_array_size(peers); i++) {
        const json_t *peer = json_object_get(json_array_get(peers, i), "body");
        json_array_extend(pools, json_object_get(peer, "pools"));
        json_array_extend(problems, json_object_get(peer, "problems"));
    }
    json_decref(peers);
    const char *verdict = worst_verdict("ok", problems);
    for (size_t i = 0; i < json_array_size(pools); i++)
        verdict = worst_verdict(verdict, json_object_get(json_array_get(pools, i), "problems"));
    json_object_set_new(call->reply, "problems", problems);
    set_text(call->reply, "verdict", verdict);
    return status;
}

static int add_events(struct call *call, struct hosted_pool *hosted, void *page)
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

int list_events(struct call *call)
{
    return page_of_pools(call, add_events);
}

int show_cluster(struct call *call)
{
    const struct api_host *host = call->host;
    if (host->cluster) {
        int status = host->cluster->status(host->cluster_context, &call->reply, call->err);
        set_flag(call->reply, "clustered", true);
        return status;
    }
    json_t *names = host->pools->names(host->context), *pools = json_array();
    for (size_t i = 0; i < json_array_size(names); i++)
        json_array_append_new(
            pools, json_pack("{sssssi}", "name", item_text(names, i), "owner", host->name, "epoch", 0));
    call->reply = json_pack("{sb ss sb s[{ss ss ss so so}] so}", "clustered", false, "gateway", host->name,
                            "quorum", true, "gateways", "name", host->name, "state", "up", "address", "",
                            "pools", names, "features", features_to_json(features_known()), "pools", pools);
    return 0;
}

static int set_drained(struct call *call, bool drained)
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

int drain_gateway(struct call *call)
{
    return set_drained(call, true);
}

int resume_gateway(struct call *call)
{
    return set_drained(call, false);
}
