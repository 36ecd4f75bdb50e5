/*
 * Makes tgtd's targets match ours. Each step notes what it has done, so a try that fails can be taken up
 * again. A target admits nobody while its rules are being changed.
 */
#include "mgmt/common/text.h"
#include "server/tgt/ring.h"
#include "server/tgt/state.h"

#include <ctype.h>
#include <inttypes.h>
#include <stdio.h>

#define SETTLE_TIME (3 * SECOND)
#define SETTLE_INTERVAL (10 * MILLISECOND)
#define BIND_ADDRESS "initiator-address="
#define BIND_NAME "initiator-name="
#define ENTRY_BYTES (64 + IQN_BYTES + 2 * CHAP_USER_BYTES)

/* tgt's defaults more than halve large writes. */
static const char *const parameters[] = {
    "MaxRecvDataSegmentLength=262144",
    "MaxXmitDataSegmentLength=262144",
    "FirstBurstLength=262144",
    "MaxBurstLength=1048576",
    "InitialR2T=No",
    "HeaderDigest=None,CRC32C",
    "DataDigest=None,CRC32C",
};

struct presence *presence_of(const struct iscsi_service *iscsi, const struct target *target)
{
    LIST_EACH (struct presence, presence, &iscsi->presences, link)
        if (presence->target == target)
            return presence;
    return NULL;
}

void presence_follow(struct iscsi_service *iscsi, const struct target *old, const struct target *target)
{
    if (iscsi->options.no_tgtd)
        return;
    struct presence *presence = old ? presence_of(iscsi, old) : must_alloc(sizeof *presence);
    if (!old) {
        presence->tid = ++iscsi->next_tid;
        list_append(&iscsi->presences, &presence->link);
    }
    presence->target = target;
    presence->settled = false;
}

static void clear(struct presence *presence)
{
    free(presence->bound.text);
    free(presence->units);
    accounts_forget(presence);
    access_free(&presence->access);
    *presence = (struct presence){.link = presence->link, .tid = presence->tid, .target = presence->target};
}

static void discard(struct presence *presence)
{
    clear(presence);
    list_remove(&presence->link);
    free(presence);
}

void presences_forget(struct iscsi_service *iscsi)
{
    LIST_EACH (struct presence, presence, &iscsi->presences, link)
        if (presence->target)
            clear(presence);
        else
            discard(presence);
}

void presences_discard(struct iscsi_service *iscsi)
{
    LIST_EACH (struct presence, presence, &iscsi->presences, link)
        discard(presence);
}

static int ask(struct iscsi_service *iscsi, const struct presence *presence, enum admin_mode mode,
               enum admin_op op, const char *text)
{
    return tgtd_admin(&iscsi->tgtd, (struct admin){mode, op, .tid = presence->tid}, "%s", text);
}

static int create(struct iscsi_service *iscsi, struct presence *presence)
{
    struct admin new_target = {ADMIN_TARGET, ADMIN_NEW, .tid = presence->tid};
    for (; presence->steps <= COUNT_OF(parameters); presence->steps++) {
        int code = presence->steps
                       ? ask(iscsi, presence, ADMIN_TARGET, ADMIN_UPDATE, parameters[presence->steps - 1])
                       : tgtd_admin(&iscsi->tgtd, new_target, "targetname=%s", presence->target->iqn);
        if (code)
            return code;
    }
    return 0;
}

static int bind_entry(struct iscsi_service *iscsi, struct presence *presence, const char *text)
{
    int code = rules_have(&presence->bound, text) ? 0 : ask(iscsi, presence, ADMIN_TARGET, ADMIN_BIND, text);
    if (!code)
        rules_add(&presence->bound, text);
    return code;
}

/* The rule is put in lower case, as the plugin does with a login's names. */
static void format_entry(char text[ENTRY_BYTES], const char *kind, const char *rule)
{
    snprintf(text, ENTRY_BYTES, "%s%s", kind, rule);
    for (char *at = text; strcmp(rule, "ALL") != 0 && *at; at++)
        *at = (char)tolower((uint8_t)*at);
}

static int bind_rule(struct iscsi_service *iscsi, struct presence *presence, const char *kind,
                     const char *rule)
{
    char text[ENTRY_BYTES];
    format_entry(text, kind, rule);
    return bind_entry(iscsi, presence, text);
}

/* A name is tied to its account before it is admitted. */
static int bind_host(struct iscsi_service *iscsi, struct presence *presence, const char *name_kind,
                     const struct initiator_host *host)
{
    int code = 0;
    for (size_t i = 0; !code && i < host->initiator_count; i++) {
        char text[ENTRY_BYTES];
        format_entry(text, BIND_ADDRESS RING_REQUIRED_ACCOUNT, host->initiators[i]);
        snprintf(text + strlen(text), sizeof text - strlen(text), " %s %s", host->chap.user,
                 host->mutual.user);
        code = host->chap.user[0] ? bind_entry(iscsi, presence, text) : 0;
        code = code ? code : bind_rule(iscsi, presence, name_kind, host->initiators[i]);
    }
    return code;
}

/* tgt gets a prefix of no bits wrong, so that goes as two halves. */
static int bind_address(struct iscsi_service *iscsi, struct presence *presence, const char *rule)
{
    bool six = !strcmp(rule, "::/0");
    if (!six && strcmp(rule, "0.0.0.0/0") != 0)
        return bind_rule(iscsi, presence, BIND_ADDRESS, rule);
    int code = bind_rule(iscsi, presence, BIND_ADDRESS, six ? "::/1" : "0.0.0.0/1");
    return code ? code : bind_rule(iscsi, presence, BIND_ADDRESS, six ? "8000::/1" : "128.0.0.0/1");
}

/* Required names go in before the addresses that they restrict, and come out after them. */
static int bind_rules(struct iscsi_service *iscsi, struct presence *presence,
                      const struct access_rules *access)
{
    const char *name_kind = access->addresses.count ? BIND_ADDRESS RING_REQUIRED_NAME : BIND_NAME;
    char since[ENTRY_BYTES];
    snprintf(since, sizeof since, BIND_ADDRESS RING_RULES_SINCE "%" PRIu64, ring_clock());
    if (access->host_names.count && !access->host_count) /* its addresses alone would admit any name */
        return 0;
    int code = bind_entry(iscsi, presence, since);
    if (!code && !access->addresses.count && !access->names.count && !access->host_count)
        code = bind_rule(iscsi, presence, BIND_ADDRESS, "ALL");
    for (size_t i = 0; i < access->host_count; i++)
        code = code ? code : bind_host(iscsi, presence, name_kind, &access->hosts[i]);
    RULES_EACH (rule, &access->names)
        code = code ? code : bind_rule(iscsi, presence, name_kind, rule);
    RULES_EACH (rule, &access->addresses)
        code = code ? code : bind_address(iscsi, presence, rule);
    return code;
}

static int unbind_rules(struct iscsi_service *iscsi, struct presence *presence)
{
    struct rules *bound = &presence->bound;
    presence->open = false;
    for (; bound->count; bound->count--) {
        const char *end = memrchr(bound->text, 0, bound->bytes - 1), *last = end ? end + 1 : bound->text;
        int code = ask(iscsi, presence, ADMIN_TARGET, ADMIN_UNBIND, last);
        if (code)
            return code;
        bound->bytes = last - bound->text;
    }
    return 0;
}

/* A target's own new secret applies from the next login, but a host's at once. */
static bool may_stay(const struct presence *presence, const struct access_rules *access,
                     const struct tgtd_connection *connection)
{
    return access_admits(access, connection->initiator, connection->address) &&
           (!access->host_count || access_proof_carries(&presence->access, access, connection->initiator));
}

/* Closes the connections that `access` does not admit, or all if that is NULL. */
static int evict(struct iscsi_service *iscsi, const struct presence *presence,
                 const struct access_rules *access)
{
    struct tgtd_connection *connections = NULL;
    size_t count = 0;
    int code = connections_list(iscsi, presence->tid, &connections, &count);
    for (size_t i = 0; i < count; i++)
        if (!access || !may_stay(presence, access, &connections[i])) {
            struct admin admin = {ADMIN_CONNECTION, ADMIN_DELETE, presence->tid, connections[i].session,
                                  .connection = connections[i].id};
            tgtd_admin(&iscsi->tgtd, admin, "%s", ""); /* it may have gone by itself */
        }
    free(connections);
    return code;
}

/* A session that was not asked for a secret cannot stay once one is required. */
static int sync_access(struct iscsi_service *iscsi, struct presence *presence)
{
    const struct access_rules *access = &presence->target->access;
    if (presence->open && access_equal(&presence->access, access) &&
        access_same_hosts(&presence->access, access))
        return 0;
    bool newly_locked = access_needs_chap(access) && !access_needs_chap(&presence->access);
    int code = unbind_rules(iscsi, presence);
    if (!code && newly_locked)
        code = evict(iscsi, presence, NULL);
    if (!code && !access_lacks_secret(access)) {
        code = accounts_drop(iscsi, presence);
        code = code ? code : evict(iscsi, presence, access);
        code = code ? code : accounts_add(iscsi, presence, access);
        code = code ? code : bind_rules(iscsi, presence, access);
    }
    if (!code) {
        access_free(&presence->access);
        access_copy(&presence->access, access);
        presence->open = true;
    }
    return code;
}

static bool has_export(const struct export *exports, size_t count, const struct export *export)
{
    for (size_t i = 0; i < count; i++)
        if (exports[i].number == export->number && exports[i].volume_id == export->volume_id)
            return true;
    return false;
}

static int sync_units(struct iscsi_service *iscsi, struct presence *presence)
{
    const struct target *target = presence->target;
    char pool[2 * UUID_BYTES + 1];
    hex_format(target_pool_id(target), UUID_BYTES, pool);
    int failure = 0;
    for (size_t i = presence->unit_count; i-- > 0;) {
        if (has_export(target->exports, target->export_count, &presence->units[i]))
            continue;
        struct admin admin = {ADMIN_UNIT, ADMIN_DELETE, presence->tid, .lun = presence->units[i].number};
        int code = tgtd_admin(&iscsi->tgtd, admin, "%s", "");
        if (!code)
            presence->units[i] = presence->units[--presence->unit_count];
        failure = failure ? failure : code;
    }
    for (const struct export *export = target->exports; export < target->exports + target->export_count;
         export ++) {
        if (has_export(presence->units, presence->unit_count, export))
            continue;
        struct admin admin = {ADMIN_UNIT, ADMIN_NEW, presence->tid, .lun = export->number};
        int code = tgtd_admin(&iscsi->tgtd, admin, "path=%s/%u,bstype=reo,bsopts=" RING_POOL_OPTION "%s",
                              target->iqn, export->number, pool);
        if (!code) {
            presence->units = must_realloc(presence->units, (presence->unit_count + 1) * sizeof *export);
            presence->units[presence->unit_count++] = *export;
        }
        failure = failure ? failure : code;
    }
    return failure;
}

/* tgt refuses for as long as a session has commands left. Forcing it would make tgtd exit. */
static int take_down(struct iscsi_service *iscsi, struct presence *presence)
{
    if (!presence->steps)
        return 0;
    int code = unbind_rules(iscsi, presence);
    code = code ? code : evict(iscsi, presence, NULL);
    code = code ? code : ask(iscsi, presence, ADMIN_TARGET, ADMIN_DELETE, "");
    if (!code)
        accounts_drop(iscsi, presence);
    return code;
}

/* New rules apply even while a busy unit cannot be removed. */
static int bring_up(struct iscsi_service *iscsi, struct presence *presence)
{
    int code = create(iscsi, presence);
    if (code)
        return code;
    int units = sync_units(iscsi, presence);
    code = sync_access(iscsi, presence);
    return code ? code : units;
}

static bool any_failed(const struct iscsi_service *iscsi, int code)
{
    LIST_EACH (struct presence, presence, &iscsi->presences, link)
        if (presence->failure == code)
            return true;
    return false;
}

static void sync_each(struct iscsi_service *iscsi)
{
    LIST_EACH (struct presence, presence, &iscsi->presences, link) {
        if (presence->settled)
            continue;
        int code = presence->target ? bring_up(iscsi, presence) : take_down(iscsi, presence);
        presence->settled = !code;
        presence->failure = code;
        if (!code && !presence->target)
            discard(presence);
    }
}

bool presences_sync(struct iscsi_service *iscsi)
{
    if (gateway_awaits_pool(iscsi->gateway)) /* before its targets go */
        links_note_missing(iscsi, true);
    sync_each(iscsi);
    if (any_failed(iscsi, EEXIST)) /* a host's old secret stays until the last of its targets has let go */
        sync_each(iscsi);
    links_note_missing(iscsi, gateway_awaits_pool(iscsi->gateway));
    return any_failed(iscsi, EBUSY);
}

void presences_settle(struct iscsi_service *iscsi)
{
    uint64_t deadline = sched_now(iscsi->options.sched) + SETTLE_TIME;
    while (presences_sync(iscsi) && sched_now(iscsi->options.sched) < deadline)
        fiber_sleep(iscsi->options.sched, SETTLE_INTERVAL);
}
