/* Who is connected, here and through other gateways, and the guards that go by that. */
#include "mgmt/common/text.h"
#include "server/block/state.h"

#include <stdio.h>

#define GUARD_NAMES_MAX 4

/* Initiators choose their own names, and those end up on terminals. */
static void copy_printable(char *to, size_t size, const char *from)
{
    text_copy(to, size, from);
    text_make_printable(to);
}

struct user_search {
    const struct site *site;
    uint64_t volume_id; /* 0: any */
    bool recursive;
    unsigned ignored; /* a bit for each protocol whose sessions do not count */
    struct session_info *sessions;
    size_t count;
    const struct target *target; /* whose logins are being listed */
    const char *silent;          /* a gateway that may have more */
};

static bool concerns(const struct user_search *search, const struct target *target,
                     const struct export *export)
{
    if (search->ignored & BIT(target->protocol))
        return false;
    if (!search->volume_id || export->volume_id == search->volume_id)
        return true;
    const struct volume *volume =
        search->recursive ? volume_by_id(search->site->pool, export->volume_id) : NULL;
    return volume && volume_info(volume)->parent_id == search->volume_id;
}

static void add(struct user_search *search, const struct target *target, unsigned lun, const char *initiator,
                const char *address, uint64_t id)
{
    search->sessions = must_realloc(search->sessions, (search->count + 1) * sizeof *search->sessions);
    struct session_info *session = &search->sessions[search->count++];
    *session = (struct session_info){.id = id, .lun = lun, .protocol = target->protocol};
    text_copy(session->pool, sizeof session->pool, target->site->name);
    text_copy(session->target, sizeof session->target, target->name);
    text_copy(session->iqn, sizeof session->iqn, target->iqn);
    copy_printable(session->initiator, sizeof session->initiator,
                   target->protocol == PROTOCOL_NBD ? "nbd" : initiator);
    copy_printable(session->address, sizeof session->address, address);
}

/* The first LUN that the search concerns and, with a session, that this has used; or 0. */
static unsigned reaches(const struct user_search *search, const struct target *target,
                        const struct block_session *session)
{
    for (size_t i = 0; i < target->export_count; i++) {
        const struct export *export = &target->exports[i];
        if (concerns(search, target, export) && (!session || session_has_used(session, export)))
            return export->number;
    }
    return 0;
}

/*
 * A login that has reconnected has the LUNs of the one before it open, however long they lie idle. So it is
 * taken to use only what it has sent requests if it began as a new one does.
 */
static void add_login(void *argument, const struct listed_login *login)
{
    struct user_search *search = argument;
    unsigned lun = login->session ? reaches(search, search->target, login->session) : 0;
    bool may_have_any = !login->session || !login->session->fresh;
    if (lun || !search->volume_id || may_have_any)
        add(search, search->target, lun, login->name, login->address, login->id);
}

static int add_listed(struct user_search *search, const struct target *target, struct error *err)
{
    int code = 0;
    search->target = target;
    LIST_EACH (struct front_end, front, &search->site->gateway->front_ends, link)
        if (!code && front->ops->list_logins && front_serves(front, target))
            code = front->ops->list_logins(front->context, target, add_login, search, err);
    return code;
}

static void add_unlisted(struct user_search *search)
{
    LIST_EACH (struct block_session, session, &search->site->gateway->sessions, link) {
        const struct block_client *client = &session->client;
        LIST_EACH (struct target, target, &search->site->targets, link) {
            bool may_use = !session->listed && client->protocol == target->protocol;
            unsigned lun = may_use ? reaches(search, target, session) : 0;
            if (lun)
                add(search, target, lun, client->name, client->address, (uint32_t)client->session);
        }
    }
}

/* The id keeps the sessions of different gateways apart. */
static void add_remote(void *argument, const struct block_client *client, uint64_t volume_id)
{
    struct user_search *search = argument;
    struct target *target = NULL;
    const struct export *export = export_by_volume(search->site, client->protocol, volume_id, &target);
    uint64_t id = (uint64_t)client->port << 32 | (uint32_t)client->session;
    if (!export || !concerns(search, target, export))
        return;
    for (size_t i = 0; i < search->count; i++)
        if (search->sessions[i].id == id && !strcmp(search->sessions[i].iqn, target->iqn))
            return;
    add(search, target, export->number, client->name, client->address, id);
}

/* Needs the lock. The caller frees search->sessions, unless it fails. */
static int find(struct user_search *search, struct error *err)
{
    struct gateway *gateway = search->site->gateway;
    bool exported = false;
    LIST_EACH (struct target, target, &search->site->targets, link) {
        if (!reaches(search, target, NULL))
            continue;
        exported = true;
        int code = add_listed(search, target, err);
        if (code) {
            free(search->sessions);
            return code;
        }
    }
    add_unlisted(search);
    if (exported && gateway->cluster.remote_users)
        search->silent =
            gateway->cluster.remote_users(gateway->cluster.context, search->site->id, add_remote, search);
    return 0;
}

static int refuse(const struct session_info *sessions, size_t count, const char *action, struct error *err)
{
    char names[sizeof err->message] = "";
    for (size_t i = 0; i < count && i < GUARD_NAMES_MAX; i++) {
        const struct session_info *session = &sessions[i];
        char export[EXPORT_TEXT_BYTES];
        snprintf(names + strlen(names), sizeof names - strlen(names), "%s%s (%s) on %s", i ? ", " : "",
                 session->initiator, session->address,
                 export_text(session->protocol, session->target, session->iqn, session->lun, export));
    }
    if (count > GUARD_NAMES_MAX)
        snprintf(names + strlen(names), sizeof names - strlen(names), " and %zu more",
                 count - GUARD_NAMES_MAX);
    error_format(err, EBUSY, "cannot %s while initiators are connected: %s", action, names);
    error_next(err, "log them out first; reoctl session list shows them");
    return EBUSY;
}

static int guard(struct user_search search, const char *action, struct error *err)
{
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

int sessions_guard(const struct site *site, enum block_protocol protocol, uint64_t volume_id,
                   const char *action, struct error *err)
{
    return guard((struct user_search){site, volume_id, .ignored = ~(1u << protocol)}, action, err);
}

bool sessions_any(const struct site *site, const struct target *target)
{
    struct user_search search = {.site = site};
    bool any = add_listed(&search, target, NULL) != 0;
    add_unlisted(&search);
    for (size_t i = 0; i < search.count; i++)
        any |= !strcmp(search.sessions[i].iqn, target->iqn);
    free(search.sessions);
    return any;
}

int gateway_sessions(struct gateway *gateway, struct pool *pool, struct session_info **sessions,
                     size_t *count, struct error *err)
{
    turnstile_enter(&gateway->lock);
    struct user_search search = {.site = site_of(gateway, pool)};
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
    int code = site ? guard((struct user_search){site, volume_id, .recursive = recursive}, action, err) : 0;
    turnstile_leave(&gateway->lock);
    return code;
}

void gateway_hold_newcomers(struct gateway *gateway, struct volume *volume, bool hold)
{
    const struct site *site = site_of(gateway, volume_pool(volume));
    struct block_unit *unit = site ? unit_among(&site->targets, volume_info(volume)->id) : NULL;
    if (unit)
        unit_hold_newcomers(unit, hold);
}
