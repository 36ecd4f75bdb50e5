/*
 * etcd, as its JSON gateway shows it to server/cluster/etcd.c: one linearisable store with leases.
 *
 * A request may be lost, or be carried out after its sender has given up or died, and so may be carried out
 * once for each endpoint. Without a quorum nothing is carried out and no lease lapses. Keys and values stay
 * in base64.
 */
#include "tests/cluster_sim/world.h"

#include "mgmt/common/json.h"
#include "reo/base/array.h"

#include <openssl/evp.h>
#include <stdio.h>

#define POLL_PERIOD (100 * MILLISECOND)
#define RAFT_TERM 3                /* of the true leader. A deposed one has the term before */
#define PROPOSAL_LIFE (7 * SECOND) /* etcd's own limit for a request */

struct lease {
    uint64_t id, duration, expiry;
    struct machine *holder;
};

static struct {
    json_t *pairs; /* by key, as a range lists them */
    uint64_t revision, last_lease;
    ARRAY(struct lease) leases;
    uint64_t slack; /* how much too late a lease lapses */
    unsigned endpoints, outages, alarms;
    struct group requests;
} etcd;

/* One request to one endpoint. The last of its two users frees it. */
struct etcd_attempt {
    struct machine *from;
    const char *path;
    json_t *body, *reply;
    uint64_t transit;
    int status;
    bool answered;
    unsigned users;
    struct waitq caller;
};

static json_t *number_text(uint64_t number)
{
    char text[24];
    snprintf(text, sizeof text, "%" PRIu64, number);
    return json_string_nocheck(text);
}

static uint64_t number_in(const json_t *object, const char *name)
{
    return strtoull(field_text(object, name), NULL, 10);
}

static struct lease *lease_find(uint64_t id)
{
    for (size_t i = 0; i < etcd.leases.count; i++)
        if (etcd.leases.at[i].id == id)
            return &etcd.leases.at[i];
    return NULL;
}

static void lease_extend(struct lease *lease)
{
    lease->expiry = true_now() + lease->duration + etcd.slack;
}

static void lease_remove(struct lease *lease)
{
    const char *key;
    json_t *pair;
    void *next;
    size_t before = json_object_size(etcd.pairs);
    json_object_foreach_safe(etcd.pairs, next, key, pair)
    {
        if (number_in(pair, "lease") == lease->id)
            json_object_del(etcd.pairs, key);
    }
    etcd.revision += json_object_size(etcd.pairs) != before;
    *lease = etcd.leases.at[--etcd.leases.count];
}

static void let_leases_lapse(void)
{
    for (size_t i = etcd.leases.count; !etcd.outages && i--;) {
        struct lease *lease = &etcd.leases.at[i];
        if (lease->expiry > true_now())
            continue;
        note("etcd: a lease of %s has lapsed", lease->holder->name);
        tally(SEEN_LEASE_LAPSE);
        lease_remove(lease);
    }
}

static json_t *reply_with(const char *name, json_t *value)
{
    json_t *reply = json_object();
    json_object_set_new_nocheck(reply, name, value);
    return reply;
}

static json_t *reply_in_term(uint64_t raft_term)
{
    json_t *header = reply_with("revision", number_text(etcd.revision));
    json_object_set_new_nocheck(header, "raft_term", number_text(raft_term));
    return reply_with("header", header);
}

static json_t *reply_with_revision(void)
{
    return reply_in_term(RAFT_TERM);
}

static int refuse_if_full(void)
{
    if (!etcd.alarms)
        return 0;
    tally(SEEN_ETCD_REFUSAL);
    return ENOSPC;
}

static int grant(struct etcd_attempt *attempt)
{
    if (refuse_if_full())
        return ENOSPC;
    struct lease *lease = ARRAY_ADD(&etcd.leases);
    *lease = (struct lease){++etcd.last_lease, field_number(attempt->body, "TTL") * SECOND,
                            .holder = attempt->from};
    lease_extend(lease);
    attempt->reply = reply_with("ID", number_text(lease->id));
    return 0;
}

static json_t *renewal(const struct etcd_attempt *attempt, bool alive)
{
    json_t *result = reply_in_term(attempt->from->deposed_leaders ? RAFT_TERM - 1 : RAFT_TERM);
    json_object_set_nocheck(result, "ID", json_object_get(attempt->body, "ID"));
    if (alive)
        json_object_set_new_nocheck(result, "TTL", number_text(LEASE_SECONDS));
    return reply_with("result", result);
}

static int keep_alive(struct etcd_attempt *attempt)
{
    struct lease *lease = lease_find(number_in(attempt->body, "ID"));
    if (lease)
        lease_extend(lease);
    attempt->reply = renewal(attempt, lease != NULL);
    return 0;
}

static int revoke_lease(struct etcd_attempt *attempt)
{
    struct lease *lease = lease_find(number_in(attempt->body, "ID"));
    if (!lease)
        return EAGAIN;
    lease_remove(lease);
    attempt->reply = reply_with_revision();
    return 0;
}

/* Every key is under the one prefix that is asked for. */
static int range(struct etcd_attempt *attempt)
{
    const char *key;
    json_t *pair;
    attempt->reply = reply_with_revision();
    if (field_flag(attempt->body, "count_only"))
        return 0;
    json_t *pairs = set_array(attempt->reply, "kvs");
    json_object_foreach (etcd.pairs, key, pair)
        json_array_append(pairs, pair);
    return 0;
}

static bool holds(const json_t *condition)
{
    const char *field = field_is(condition, "target", "CREATE") ? "create_revision" : "mod_revision";
    const json_t *pair = json_object_get(etcd.pairs, field_text(condition, "key"));
    REQUIRE(field_is(condition, "result", "EQUAL") && json_object_get(condition, field));
    return number_in(pair, field) == number_in(condition, field);
}

/* Returns whether anything changed. */
static bool apply(const json_t *change, uint64_t revision)
{
    json_t *put = json_object_get(change, "request_put");
    if (!put)
        return json_object_del(etcd.pairs,
                               field_text(json_object_get(change, "request_delete_range"), "key")) == 0;
    const json_t *old = json_object_get(etcd.pairs, field_text(put, "key"));
    json_t *pair = json_copy(put);
    json_object_set_new(pair, "create_revision",
                        number_text(old ? number_in(old, "create_revision") : revision));
    json_object_set_new(pair, "mod_revision", number_text(revision));
    json_object_set_new(etcd.pairs, field_text(put, "key"), pair);
    return true;
}

/* A full etcd refuses a transaction that could add anything, before it looks at the conditions. */
static int transact(struct etcd_attempt *attempt)
{
    const json_t *conditions = json_object_get(attempt->body, "compare");
    const json_t *changes = json_object_get(attempt->body, "success");
    bool succeeds = true, lacks_lease = false, changed = false;
    for (size_t i = 0; i < json_array_size(changes); i++) {
        const json_t *put = json_object_get(json_array_get(changes, i), "request_put");
        if (put && refuse_if_full())
            return ENOSPC;
        lacks_lease |= number_in(put, "lease") && !lease_find(number_in(put, "lease"));
    }
    for (size_t i = 0; i < json_array_size(conditions); i++)
        succeeds &= holds(json_array_get(conditions, i));
    if (succeeds && lacks_lease)
        return EAGAIN;
    for (size_t i = 0; succeeds && i < json_array_size(changes); i++)
        changed |= apply(json_array_get(changes, i), etcd.revision + 1);
    etcd.revision += changed;
    attempt->reply = reply_with_revision();
    json_object_set_new(attempt->reply, "succeeded", json_boolean(succeeds));
    if (changed)
        note("etcd: %s makes revision %" PRIu64, attempt->from->name, etcd.revision);
    return 0;
}

static int carry_out(struct etcd_attempt *attempt)
{
    static const struct {
        const char *path;
        int (*run)(struct etcd_attempt *);
    } routes[] = {{"lease/keepalive", keep_alive},
                  {"kv/range", range},
                  {"kv/txn", transact},
                  {"lease/grant", grant},
                  {"lease/revoke", revoke_lease}};
    for (size_t i = 0; i < COUNT_OF(routes); i++)
        if (strcmp(attempt->path, routes[i].path) == 0)
            return routes[i].run(attempt);
    fail("etcd has no %s", attempt->path);
}

/* Waits. False if the request is lost. */
static bool reaches_quorum(const struct etcd_attempt *attempt)
{
    pass_time(attempt->transit);
    if (attempt->from->cuts[ETCD_MACHINE])
        return false;
    if (!etcd.outages)
        return true;
    if (strcmp(attempt->path, "kv/range") == 0 || one_in(2))
        return false;
    for (uint64_t waited = 0; etcd.outages && waited < PROPOSAL_LIFE; waited += POLL_PERIOD)
        pass_time(POLL_PERIOD);
    return !etcd.outages;
}

static void attempt_release(struct etcd_attempt *attempt)
{
    if (--attempt->users)
        return;
    json_decref(attempt->body);
    json_decref(attempt->reply);
    free(attempt);
}

/* A leader that has been deposed and does not know it renews leases, to no effect, and can do nothing else.
 */
static void travel(void *argument)
{
    struct etcd_attempt *attempt = argument;
    struct machine *server = &world.machines[ETCD_MACHINE];
    bool deposed = attempt->from->deposed_leaders, changed = false;
    bool handled = reaches_quorum(attempt) && (!deposed || strcmp(attempt->path, "lease/keepalive") == 0);
    if (handled && deposed) {
        attempt->reply = renewal(attempt, true);
        attempt->from->false_renewals++;
    } else if (handled) {
        let_leases_lapse();
        uint64_t revision = etcd.revision;
        attempt->status = carry_out(attempt);
        changed = etcd.revision != revision;
    }
    if (handled)
        pass_time(network_transit(server));
    attempt->answered = handled && !server->cuts[attempt->from->index] && attempt->users > 1;
    if (attempt->answered)
        waitq_wake(&attempt->caller);
    else if (changed)
        tally(SEEN_LATE_CHANGE);
    attempt_release(attempt);
}

static int post_once(struct process *process, const char *path, const json_t *body, uint64_t timeout,
                     json_t **reply)
{
    struct etcd_attempt *attempt = must_alloc(sizeof *attempt);
    *attempt = (struct etcd_attempt){.from = process->machine,
                                     .path = path,
                                     .body = json_incref((json_t *)body),
                                     .transit = network_transit(process->machine),
                                     .users = 2};
    waitq_init(&attempt->caller, process->sched);
    group_spawn(&etcd.requests, travel, attempt);
    waitq_wait_until(&attempt->caller, sched_now(process->sched) + timeout);
    int status = attempt->answered ? attempt->status : EAGAIN;
    if (!status)
        *reply = json_incref(attempt->reply);
    attempt_release(attempt);
    return status;
}

int etcd_post_simulated(struct etcd *way, const char *path, const json_t *body, uint64_t timeout,
                        json_t **reply, struct error *err)
{
    struct process *process = CONTAINER_OF(way, struct reod, etcd)->process;
    int status = EAGAIN;
    if (process->dead)
        fiber_sleep(process->sched, timeout);
    for (unsigned i = 0; i < etcd.endpoints && status == EAGAIN && !process->dead; i++)
        status = post_once(process, path, body, timeout, reply);
    if (status)
        error_format(err, status, "etcd: %s", status == ENOSPC ? "database space exceeded" : "no answer");
    return status;
}

void etcd_begin(void)
{
    etcd.pairs = json_object();
    etcd.revision = 1;
    etcd.last_lease = 0;
    etcd.slack = one_in(2) ? 0 : below(500 * MILLISECOND);
    etcd.endpoints = one_in(2) ? 1 : 3;
    group_init(&etcd.requests, world.outside->sched);
}

void etcd_end(void)
{
    group_wait(&etcd.requests);
    json_decref(etcd.pairs);
    etcd.leases.count = 0;
}

/* A new leader starts every lease afresh. The old one, if it stays, does not. */
void etcd_set_down(bool down)
{
    let_leases_lapse();
    etcd.outages += down ? 1 : -1;
    if (etcd.outages || one_in(2))
        return;
    for (size_t i = 0; i < etcd.leases.count; i++)
        lease_extend(&etcd.leases.at[i]);
}

void etcd_set_full(bool full)
{
    etcd.alarms += full ? 1 : -1;
}

struct machine *etcd_owner(const struct sim_pool *pool)
{
    unsigned char key[ETCD_KEY_BYTES], encoded[2 * ETCD_KEY_BYTES];
    EVP_EncodeBlock(encoded, key, snprintf((char *)key, sizeof key, "/reo/owners/%s", pool->name));
    let_leases_lapse();
    const struct lease *lease = lease_find(number_in(json_object_get(etcd.pairs, (char *)encoded), "lease"));
    return lease ? lease->holder : NULL;
}
