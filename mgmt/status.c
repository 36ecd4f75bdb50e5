/* The verdict on all that a gateway knows of: its own pools, the other gateways', and those that nobody
 * serves. */
#include "mgmt/handlers.h"

static int add_pool(struct api_call *call, struct hosted_pool *hosted, void *pools)
{
    json_array_append_new(pools, pool_json(call, hosted));
    return 0;
}

/* The size of the array if there is none. */
static size_t index_by_name(const json_t *pools, const char *name)
{
    size_t index = 0;
    while (index < json_array_size(pools) && !field_is(json_array_get(pools, index), "name", name))
        index++;
    return index;
}

/* A gateway answers only while it has its lease, so its word on a pool goes before ours. */
static void add_answer(json_t *status, const json_t *answer)
{
    json_t *pools = json_object_get(status, "pools");
    const json_t *theirs = json_object_get(answer, "pools");
    for (size_t i = 0; i < json_array_size(theirs); i++)
        json_array_remove(pools, index_by_name(pools, field_text(json_array_get(theirs, i), "name")));
    json_array_extend(pools, (json_t *)theirs);
    json_array_extend(json_object_get(status, "problems"), json_object_get(answer, "problems"));
}

static json_t *unanswered_pool_json(struct api_call *call, const json_t *ownership)
{
    struct hosted_pool absent = {0};
    text_copy(absent.name, sizeof absent.name, field_text(ownership, "name"));
    (void)hex_parse(field_text(ownership, "id"), absent.id, UUID_BYTES);
    error_format(&absent.reason, EAGAIN, "no gateway answers for it");
    error_next(&absent.reason, "see reoctl cluster status");
    json_t *pool = pool_json(call, &absent);
    set_text(pool, "owner", field_text(ownership, "owner"));
    return pool;
}

static bool speaks_for_cluster(const struct api_call *call)
{
    return call->host->cluster && !call->request->forwarded && !call->hosted;
}

/* An owner that answers and does not list a pool is just making, removing or passing it on. */
static void add_unanswered(struct api_call *call, json_t *answered)
{
    json_t *cluster = cluster_json(call->host), *pools = json_object_get(call->reply, "pools");
    const json_t *known = json_object_get(cluster, "pools");
    if (field_flag(cluster, "quorum"))
        array_add_text(answered, call->host->name);
    for (size_t i = 0; i < json_array_size(known); i++) {
        const json_t *ownership = json_array_get(known, i);
        bool listed = index_by_name(pools, field_text(ownership, "name")) < json_array_size(pools);
        if (!listed && !array_has_text(answered, field_text(ownership, "owner")))
            json_array_append_new(pools, unanswered_pool_json(call, ownership));
    }
    json_decref(cluster);
}

static void add_other_gateways(struct api_call *call, const json_t *answers)
{
    json_t *answered = json_array();
    for (size_t i = 0; i < json_array_size(answers); i++) {
        const json_t *answer = json_object_get(json_array_get(answers, i), "body");
        const char *name = field_text_or_null(json_object_get(answer, "server"), "name");
        if (name)
            array_add_text(answered, name);
        add_answer(call->reply, answer);
    }
    if (speaks_for_cluster(call))
        add_unanswered(call, answered);
    json_decref(answered);
}

static void set_verdict(json_t *status)
{
    const json_t *pools = json_object_get(status, "pools");
    const char *verdict = worst_verdict("ok", json_object_get(status, "problems"));
    for (size_t i = 0; i < json_array_size(pools); i++)
        verdict = worst_verdict(verdict, json_object_get(json_array_get(pools, i), "problems"));
    set_text(status, "verdict", verdict);
}

int show_status(struct api_call *call)
{
    show_server(call);
    call->reply = json_pack("{so}", "server", call->reply);
    json_t *pools = set_array(call->reply, "pools"), *answers = call_ask_peers(call);
    int status = call_each_pool(call, add_pool, pools);
    json_object_set_new(call->reply, "problems", call->host->exports->problems(call->host->context, ""));
    add_other_gateways(call, answers);
    json_decref(answers);
    set_verdict(call->reply);
    return status;
}

static int add_to_page(struct api_call *call, struct hosted_pool *hosted, void *page)
{
    if (page_wants(page, hosted->name))
        page_add(page, hosted->name, pool_json(call, hosted));
    return 0;
}

int call_reply_pools(struct api_call *call)
{
    struct list_page page;
    page_begin(&page, call);
    int status = page_fill(&page, call, add_to_page);
    json_t *cluster = speaks_for_cluster(call) ? cluster_json(call->host) : NULL;
    const json_t *known = json_object_get(cluster, "pools");
    for (size_t i = 0; i < json_array_size(known); i++) {
        const char *name = field_text(json_array_get(known, i), "name");
        if (!page_has(&page, name))
            page_add(&page, name, unanswered_pool_json(call, json_array_get(known, i)));
    }
    json_decref(cluster);
    page_end(&page, call);
    return status;
}

bool api_status_without_owner(struct api *api, const struct api_request *request, const char *name,
                              struct api_reply *reply)
{
    static const char route[] = "/v1/status?";
    if (strncmp(request->target, route, strlen(route)) != 0)
        return false;
    struct api_request of_all = *request;
    of_all.target = "/v1/status";
    api_dispatch(api, &of_all, reply);
    const json_t *pools = json_object_get(reply->body, "pools");
    json_t *pool = json_array_get(pools, index_by_name(pools, name));
    if (!pool) {
        json_decref(reply->body);
        return false;
    }
    json_object_set_new(reply->body, "pools", json_pack("[O]", pool));
    set_verdict(reply->body);
    return true;
}

static int add_own_problems(struct api_call *call, struct hosted_pool *hosted, void *by_pool)
{
    json_t *pool = pool_json_at_once(call, hosted), *own = set_array(by_pool, hosted->name);
    const json_t *problems = json_object_get(pool, "problems");
    for (size_t i = 0; i < json_array_size(problems); i++)
        if (!problem_is_of_gateway(json_array_get(problems, i)))
            json_array_append(own, json_array_get(problems, i));
    json_decref(pool);
    return 0;
}

json_t *api_problems(struct api *api)
{
    struct api_call call = {.api = api, .host = &api->host};
    json_t *by_pool = json_pack("{so}", "", call.host->exports->problems(call.host->context, ""));
    (void)call_each_pool(&call, add_own_problems, by_pool);
    return by_pool;
}
