/* Who is connected. The private tgtd is asked each time, so a logout counts at once. */
#include "server/tgt/state.h"

#include <stdio.h>

#define GUARD_NAMES_MAX 4

/* Initiators choose their own names, and those end up on terminals. */
static void copy_printable(char *to, size_t size, const char *from)
{
    text_copy(to, size, from);
    for (; *to; to++)
        if ((uint8_t)*to < ' ' || *to == 0x7f)
            *to = '?';
}

static const char *after(const char *line, const char *label)
{
    line += strspn(line, " ");
    return strncmp(line, label, strlen(label)) ? NULL : line + strlen(label);
}

int connections_list(struct gateway *gateway, int tid, struct connection **connections, size_t *count)
{
    char *shown = NULL;
    struct connection next = {0};
    int code = tgtd_admin(&gateway->tgtd, (struct admin){ADMIN_CONNECTION, ADMIN_SHOW, tid, .reply = &shown},
                          "%s", "");
    *connections = NULL;
    *count = 0;
    for (char *rest = shown, *line; (line = strsep(&rest, "\n"));) {
        const char *value;
        if ((value = after(line, "Session: "))) {
            next.session = strtoull(value, NULL, 10);
        } else if ((value = after(line, "Connection: "))) {
            next.id = strtoul(value, NULL, 10);
        } else if ((value = after(line, "Initiator: "))) {
            copy_printable(next.initiator, sizeof next.initiator, value);
        } else if ((value = after(line, "IP Address: "))) {
            copy_printable(next.address, min_u64(sizeof next.address, strcspn(value, "%") + 1), value);
            *connections = must_realloc(*connections, (*count + 1) * sizeof next);
            (*connections)[(*count)++] = next;
        }
    }
    free(shown);
    return code;
}

struct search {
    struct gateway *gateway;
    struct pool *pool;
    uint64_t volume_id; /* 0: any */
    bool recursive;
    const struct site *site; /* that other gateways are being asked about */
    struct session_info *sessions;
    size_t count;
};

static bool concerns(const struct search *search, const struct site *site, const struct export *export)
{
    if (search->pool && site->pool != search->pool)
        return false;
    if (!search->volume_id || export->volume_id == search->volume_id)
        return true;
    const struct volume *volume = search->recursive ? volume_by_id(site->pool, export->volume_id) : NULL;
    return volume && volume_info(volume)->parent_id == search->volume_id;
}

static void add(struct search *search, const struct target *target, const char *initiator,
                const char *address, uint64_t id)
{
    search->sessions = must_realloc(search->sessions, (search->count + 1) * sizeof *search->sessions);
    struct session_info *session = &search->sessions[search->count++];
    *session = (struct session_info){.id = id};
    text_copy(session->pool, sizeof session->pool, target->site->name);
    text_copy(session->target, sizeof session->target, target->name);
    text_copy(session->iqn, sizeof session->iqn, target->iqn);
    copy_printable(session->initiator, sizeof session->initiator, initiator);
    copy_printable(session->address, sizeof session->address, address);
}

/* With a nexus, only units that it has used count. */
static bool reaches(const struct search *search, const struct target *target, const struct scsi_nexus *nexus)
{
    for (size_t i = 0; i < target->export_count; i++) {
        const struct export *export = &target->exports[i];
        if (concerns(search, target->site, export) &&
            (!nexus || (export->lun && lun_knows(export->lun, nexus))))
            return true;
    }
    return false;
}

static void add_foreign(void *argument, const struct scsi_nexus *nexus)
{
    struct search *search = argument;
    LIST_EACH (struct site, site, &search->gateway->sites, link)
        LIST_EACH (struct target, target, &site->targets, link)
            if (reaches(search, target, nexus))
                add(search, target, nexus->name, nexus->address, (uint32_t)nexus->session);
}

/* The id keeps the sessions of different gateways apart. */
static void add_remote(void *argument, const struct scsi_nexus *nexus, uint64_t volume_id)
{
    struct search *search = argument;
    struct target *target = NULL;
    const struct export *export = export_by_volume(search->site, volume_id, &target);
    uint64_t id = (uint64_t)nexus->port << 32 | (uint32_t)nexus->session;
    if (!export || !concerns(search, search->site, export))
        return;
    for (size_t i = 0; i < search->count; i++)
        if (search->sessions[i].id == id && !strcmp(search->sessions[i].iqn, target->iqn))
            return;
    add(search, target, nexus->name, nexus->address, id);
}

static void search_other_gateways(struct search *search)
{
    const struct gateway_cluster *cluster = &search->gateway->cluster;
    LIST_EACH (struct site, site, &search->gateway->sites, link)
        if (cluster->remote_users && site->pool && (!search->pool || site->pool == search->pool)) {
            search->site = site;
            cluster->remote_users(cluster->context, site->id, add_remote, search);
        }
}

int sessions_find(struct gateway *gateway, struct pool *pool, uint64_t volume_id, bool recursive,
                  struct session_info **sessions, size_t *count, struct error *err)
{
    struct search search = {gateway, pool, volume_id, .recursive = recursive};
    int code = 0;
    LIST_EACH (struct presence, presence, &gateway->presences, link) {
        struct connection *connections = NULL;
        size_t found = 0;
        if (!code && presence->steps && presence->target && reaches(&search, presence->target, NULL))
            code = connections_list(gateway, presence->tid, &connections, &found);
        for (size_t i = 0; i < found; i++)
            add(&search, presence->target, connections[i].initiator, connections[i].address,
                connections[i].session);
        free(connections);
    }
    links_each_foreign(gateway, add_foreign, &search);
    search_other_gateways(&search);
    if (code) {
        free(search.sessions);
        error_format(err, EAGAIN, "cannot tell who is connected, because tgtd is restarting");
        error_next(err, "try again in a moment");
        return EAGAIN;
    }
    *sessions = search.sessions;
    *count = search.count;
    return 0;
}

int sessions_refuse(const struct session_info *sessions, size_t count, const char *action, struct error *err)
{
    char names[sizeof err->message] = "";
    if (!count)
        return 0;
    for (size_t i = 0; i < count && i < GUARD_NAMES_MAX; i++)
        snprintf(names + strlen(names), sizeof names - strlen(names), "%s%s (%s)", i ? ", " : "",
                 sessions[i].initiator, sessions[i].address);
    if (count > GUARD_NAMES_MAX)
        snprintf(names + strlen(names), sizeof names - strlen(names), " and %zu more",
                 count - GUARD_NAMES_MAX);
    error_format(err, EBUSY, "cannot %s while initiators are connected: %s", action, names);
    error_next(err, "log them out first; reoctl session list shows them");
    return EBUSY;
}

static int find_locked(struct gateway *gateway, struct pool *pool, struct volume *volume, bool recursive,
                       struct session_info **sessions, size_t *count, struct error *err)
{
    uint64_t volume_id = volume ? volume_info(volume)->id : 0;
    pool = volume ? volume_pool(volume) : pool;
    gateway_lock(gateway);
    int code = sessions_find(gateway, pool, volume_id, recursive, sessions, count, err);
    gateway_unlock(gateway);
    return code;
}

int gateway_sessions(struct gateway *gateway, struct pool *pool, struct volume *volume,
                     struct session_info **sessions, size_t *count, struct error *err)
{
    return find_locked(gateway, pool, volume, false, sessions, count, err);
}

int gateway_guard(struct gateway *gateway, struct pool *pool, struct volume *volume, bool recursive,
                  const char *action, struct error *err)
{
    struct session_info *sessions = NULL;
    size_t count = 0;
    int code = find_locked(gateway, pool, volume, recursive, &sessions, &count, err);
    code = code ? code : sessions_refuse(sessions, count, action, err);
    free(sessions);
    return code;
}
