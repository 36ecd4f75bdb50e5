/* Who is connected. The private tgtd is asked each time, so a logout counts at once. */
#include "mgmt/common/text.h"
#include "server/tgt/link.h"

#include <stdio.h>

#define GUARD_NAMES_MAX 4
#define LIST_PATIENCE (5 * SECOND) /* status waits for the list */

/* Initiators choose their own names, and those end up on terminals. */
static void copy_printable(char *to, size_t size, const char *from)
{
    text_copy(to, size, from);
    text_make_printable(to);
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
    int code = tgtd_admin(
        &gateway->tgtd,
        (struct admin){ADMIN_CONNECTION, ADMIN_SHOW, tid, .reply = &shown, .patience = LIST_PATIENCE}, "%s",
        "");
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
    const struct site *site;
    uint64_t volume_id; /* 0: any */
    bool recursive;
    struct session_info *sessions;
    size_t count;
    const char *silent; /* a gateway that may have more */
};

static bool concerns(const struct search *search, const struct export *export)
{
    if (!search->volume_id || export->volume_id == search->volume_id)
        return true;
    const struct volume *volume =
        search->recursive ? volume_by_id(search->site->pool, export->volume_id) : NULL;
    return volume && volume_info(volume)->parent_id == search->volume_id;
}

static void add(struct search *search, const struct target *target, unsigned lun, const char *initiator,
                const char *address, uint64_t id)
{
    search->sessions = must_realloc(search->sessions, (search->count + 1) * sizeof *search->sessions);
    struct session_info *session = &search->sessions[search->count++];
    *session = (struct session_info){.id = id, .lun = lun};
    text_copy(session->pool, sizeof session->pool, target->site->name);
    text_copy(session->target, sizeof session->target, target->name);
    text_copy(session->iqn, sizeof session->iqn, target->iqn);
    copy_printable(session->initiator, sizeof session->initiator, initiator);
    copy_printable(session->address, sizeof session->address, address);
}

/* The first LUN that the search concerns and, with a nexus, that this has used; or 0. */
static unsigned reaches(const struct search *search, const struct target *target,
                        const struct scsi_nexus *nexus, const uint64_t *used)
{
    for (size_t i = 0; i < target->export_count; i++) {
        const struct export *export = &target->exports[i];
        bool commanded = used && (used[export->number / 64] & BIT(export->number % 64));
        if (concerns(search, export) &&
            (!nexus || commanded || (export->lun && lun_knows(export->lun, nexus))))
            return export->number;
    }
    return 0;
}

/*
 * A session that has reconnected has the LUNs of the one before it open, however long they lie idle. So it
 * is taken to use only what it has sent commands if it began as a new one does.
 */
static void add_connection(struct search *search, const struct target *target,
                           const struct connection *connection)
{
    const struct link_nexus *nexus = links_find_session(search->site->gateway, connection->session);
    unsigned lun = nexus ? reaches(search, target, &nexus->nexus, nexus->used) : 0;
    if (lun || !search->volume_id || !nexus || !nexus->opened)
        add(search, target, lun, connection->initiator, connection->address, connection->session);
}

static int add_private(struct search *search, const struct target *target)
{
    const struct presence *presence = presence_of(search->site->gateway, target);
    struct connection *connections = NULL;
    size_t count = 0;
    int code = presence && presence->steps
                   ? connections_list(search->site->gateway, presence->tid, &connections, &count)
                   : 0;
    for (size_t i = 0; i < count; i++)
        add_connection(search, target, &connections[i]);
    free(connections);
    return code;
}

static void add_foreign(void *argument, const struct scsi_nexus *nexus)
{
    struct search *search = argument;
    LIST_EACH (struct target, target, &search->site->targets, link) {
        unsigned lun = reaches(search, target, nexus, NULL);
        if (lun)
            add(search, target, lun, nexus->name, nexus->address, (uint32_t)nexus->session);
    }
}

/* The id keeps the sessions of different gateways apart. */
static void add_remote(void *argument, const struct scsi_nexus *nexus, uint64_t volume_id)
{
    struct search *search = argument;
    struct target *target = NULL;
    const struct export *export = export_by_volume(search->site, volume_id, &target);
    uint64_t id = (uint64_t)nexus->port << 32 | (uint32_t)nexus->session;
    if (!export || !concerns(search, export))
        return;
    for (size_t i = 0; i < search->count; i++)
        if (search->sessions[i].id == id && !strcmp(search->sessions[i].iqn, target->iqn))
            return;
    add(search, target, export->number, nexus->name, nexus->address, id);
}

/* Needs the lock. The caller frees search->sessions, unless it fails. */
static int find(struct search *search, struct error *err)
{
    struct gateway *gateway = search->site->gateway;
    bool exported = false;
    LIST_EACH (struct target, target, &search->site->targets, link) {
        if (!reaches(search, target, NULL, NULL))
            continue;
        exported = true;
        if (add_private(search, target)) {
            free(search->sessions);
            error_format(err, EAGAIN,
                         "cannot tell who is connected, because tgtd is restarting or does not answer");
            error_next(err, "try again in a moment");
            return EAGAIN;
        }
    }
    links_each_foreign(gateway, add_foreign, search);
    if (exported && gateway->cluster.remote_users)
        search->silent =
            gateway->cluster.remote_users(gateway->cluster.context, search->site->id, add_remote, search);
    return 0;
}

static int refuse(const struct session_info *sessions, size_t count, const char *action, struct error *err)
{
    char names[sizeof err->message] = "";
    for (size_t i = 0; i < count && i < GUARD_NAMES_MAX; i++) {
        char lun[32] = "perhaps any LUN";
        if (sessions[i].lun)
            snprintf(lun, sizeof lun, "LUN %u", sessions[i].lun);
        snprintf(names + strlen(names), sizeof names - strlen(names), "%s%s (%s) on %s of target %s",
                 i ? ", " : "", sessions[i].initiator, sessions[i].address, lun, sessions[i].target);
    }
    if (count > GUARD_NAMES_MAX)
        snprintf(names + strlen(names), sizeof names - strlen(names), " and %zu more",
                 count - GUARD_NAMES_MAX);
    error_format(err, EBUSY, "cannot %s while initiators are connected: %s", action, names);
    error_next(err, "log them out first; reoctl session list shows them");
    return EBUSY;
}

int sessions_guard(const struct site *site, uint64_t volume_id, bool recursive, const char *action,
                   struct error *err)
{
    struct search search = {site, volume_id, .recursive = recursive};
    int code = find(&search, err);
    if (code)
        return code;
    if (search.count) {
        code = refuse(search.sessions, search.count, action, err);
    } else if (search.silent) {
        code = error_set(err, EAGAIN, "cannot tell who is connected to gateway %s, which does not answer",
                         search.silent);
        error_next(err, "try again once it answers, or reoctl cluster status shows it as down");
    }
    free(search.sessions);
    return code;
}

bool sessions_any(const struct site *site, const struct target *target)
{
    struct search search = {.site = site};
    bool any = add_private(&search, target) != 0;
    links_each_foreign(site->gateway, add_foreign, &search);
    for (size_t i = 0; i < search.count; i++)
        any |= !strcmp(search.sessions[i].iqn, target->iqn);
    free(search.sessions);
    return any;
}

int gateway_sessions(struct gateway *gateway, struct pool *pool, struct session_info **sessions,
                     size_t *count, struct error *err)
{
    turnstile_enter(&gateway->lock);
    struct search search = {.site = site_of(gateway, pool)};
    int code = search.site ? find(&search, err) : 0;
    turnstile_leave(&gateway->lock);
    if (!code) {
        *sessions = search.sessions;
        *count = search.count;
    }
    return code;
}

int gateway_guard(struct gateway *gateway, struct pool *pool, struct volume *volume, bool recursive,
                  const char *action, struct error *err)
{
    uint64_t volume_id = volume ? volume_info(volume)->id : 0;
    turnstile_enter(&gateway->lock);
    const struct site *site = site_of(gateway, pool);
    int code = site ? sessions_guard(site, volume_id, recursive, action, err) : 0;
    turnstile_leave(&gateway->lock);
    return code;
}

void gateway_hold_newcomers(struct gateway *gateway, struct volume *volume, bool hold)
{
    const struct site *site = site_of(gateway, volume_pool(volume));
    const struct export *export = site ? export_by_volume(site, volume_info(volume)->id, NULL) : NULL;
    if (export && export->lun)
        lun_hold_newcomers(export->lun, hold);
}
