#include "server/block/hosts.h"

#include "server/block/state.h"

#include <stdio.h>

static const struct initiator_host *find(const struct initiator_host *hosts, size_t count, const char *name)
{
    for (size_t i = 0; i < count; i++)
        if (!strcmp(hosts[i].name, name))
            return &hosts[i];
    return NULL;
}

static const struct initiator_host *known(const struct gateway *gateway, const char *name)
{
    return find(gateway->hosts, gateway->host_count, name);
}

/* One of the rules' hosts that has CHAP, or that has none. The one called `except` does not count. */
static const struct initiator_host *
one_with_chap(const struct gateway *gateway, const struct access_rules *access, bool chap, const char *except)
{
    RULES_EACH (name, &access->host_names) {
        const struct initiator_host *host = known(gateway, name);
        if (host && (host->chap.user[0] != 0) == chap && strcmp(name, except) != 0)
            return host;
    }
    return NULL;
}

/* An import can bring hosts with and without CHAP together. Then those without stay out. */
void hosts_resolve(const struct gateway *gateway, struct access_rules *access)
{
    bool chap = one_with_chap(gateway, access, true, "");
    hosts_free(access->hosts, access->host_count);
    access->hosts =
        access->host_names.count ? must_alloc(access->host_names.count * sizeof *access->hosts) : NULL;
    access->host_count = 0;
    RULES_EACH (name, &access->host_names) {
        const struct initiator_host *host = known(gateway, name);
        if (access->hosts && host && (host->chap.user[0] || !chap))
            access->hosts[access->host_count++] = *host;
    }
}

void gateway_set_hosts(struct gateway *gateway, struct initiator_host *hosts, size_t count)
{
    hosts_free(gateway->hosts, gateway->host_count);
    gateway->hosts = hosts;
    gateway->host_count = count;
    turnstile_enter(&gateway->lock);
    LIST_EACH (struct site, site, &gateway->sites, link)
        LIST_EACH (struct target, target, &site->targets, link) {
            if (!target->access.host_names.count)
                continue;
            struct access_rules before;
            access_copy(&before, &target->access);
            hosts_resolve(gateway, &target->access);
            if (!access_same_hosts(&before, &target->access)) {
                numbers_lose_sight(site, target);
                fronts_note_change(gateway, target, target);
            }
            access_free(&before);
        }
    gateway->generation++;
    fronts_follow(gateway, true);
    turnstile_leave(&gateway->lock);
}

/* Anyone can claim a name, so one host without a secret would open the target whatever the others have. */
static int refuse_mixture(const char *with, const char *without, struct error *err)
{
    error_format(err, EINVAL, "host %s has CHAP and host %s has none, so they cannot share a target", with,
                 without);
    error_next(err,
               "give %s a secret too: reoctl host create, with --chap-user and --chap-secret-file (and "
               "--force if it exists)",
               without);
    return EINVAL;
}

int hosts_check_rules(const struct gateway *gateway, const struct access_rules *access, struct error *err)
{
    RULES_EACH (name, &access->host_names)
        if (!known(gateway, name)) {
            error_format(err, ENOENT, "there is no host \"%s\"", name);
            error_next(err, "see reoctl host list, or make it: reoctl host create %s --initiator IQN", name);
            return ENOENT;
        }
    const struct initiator_host *with = one_with_chap(gateway, access, true, "");
    const struct initiator_host *without = one_with_chap(gateway, access, false, "");
    return with && without ? refuse_mixture(with->name, without->name, err) : 0;
}

static bool clashes(const char *user, const char *secret, const char *other_user, const char *other_secret)
{
    return other_secret[0] && !strcmp(user, other_user) && strcmp(secret, other_secret) != 0;
}

static int refuse_clash(struct error *err)
{
    error_next(err, "a user name has one secret on a server: give the same secret, or another name");
    return EEXIST;
}

int chap_user_check(const struct gateway *gateway, const char *user, const char *secret, const char *own_host,
                    const char *own_iqn, struct error *err)
{
    LIST_EACH (struct site, site, &gateway->sites, link)
        LIST_EACH (struct target, target, &site->targets, link) {
            bool own = own_iqn && !strcmp(target->iqn, own_iqn);
            if (!own && clashes(user, secret, target->access.chap_user, target->access.chap_secret)) {
                error_format(err, EEXIST, "the CHAP user %s has another secret on target %s/%s", user,
                             site->name, target->name);
                return refuse_clash(err);
            }
        }
    for (size_t i = 0; i < gateway->host_count; i++) {
        const struct initiator_host *host = &gateway->hosts[i];
        if (own_host && !strcmp(host->name, own_host))
            continue;
        if (clashes(user, secret, host->chap.user, host->chap.secret) ||
            clashes(user, secret, host->mutual.user, host->mutual.secret)) {
            error_format(err, EEXIST, "the CHAP user %s has another secret in host %s", user, host->name);
            return refuse_clash(err);
        }
    }
    return 0;
}

/* RFC 7143, 9.2.1: otherwise a challenge could be handed to the target, for it to answer. */
static int check_directions(const struct initiator_host *proving, const struct initiator_host *asking,
                            struct error *err)
{
    const struct chap_account *chap = &proving->chap, *mutual = &asking->mutual;
    if (!mutual->user[0] ||
        (strcmp(mutual->user, chap->user) != 0 && strcmp(mutual->secret, chap->secret) != 0))
        return 0;
    error_format(err, EINVAL, "the mutual user or secret of host %s is what host %s logs in with",
                 asking->name, proving->name);
    error_next(err, "give each direction a user name and a secret of its own");
    return EINVAL;
}

static int check_beside(const struct initiator_host *host, const struct initiator_host *other,
                        struct error *err)
{
    for (size_t i = 0; i < host->initiator_count; i++)
        if (host_has_initiator(other, host->initiators[i])) {
            error_format(err, EEXIST, "%s belongs to host %s", host->initiators[i], other->name);
            error_next(err, "an initiator has one host: allow that one, or delete it first");
            return EEXIST;
        }
    int code = check_directions(host, other, err);
    return code ? code : check_directions(other, host, err);
}

static bool allows(const struct target *target, const char *host)
{
    return rules_have_exactly(&target->access.host_names, host);
}

/* For a host without CHAP. One with CHAP may join those without, since they get their secrets one by one. */
static int check_companions(const struct gateway *gateway, const struct initiator_host *host,
                            struct error *err)
{
    LIST_EACH (struct site, site, &gateway->sites, link)
        LIST_EACH (struct target, target, &site->targets, link) {
            const struct initiator_host *other = one_with_chap(gateway, &target->access, true, host->name);
            if (other && allows(target, host->name))
                return refuse_mixture(other->name, host->name, err);
        }
    return 0;
}

int gateway_check_host(const struct gateway *gateway, const struct initiator_host *host, struct error *err)
{
    if (host->mutual.user[0] && !host->chap.user[0])
        return error_set(err, EINVAL, "mutual CHAP needs CHAP: add --chap-user NAME --chap-secret-file FILE");
    int code = check_directions(host, host, err);
    for (size_t i = 0; !code && i < gateway->host_count; i++)
        if (strcmp(gateway->hosts[i].name, host->name) != 0)
            code = check_beside(host, &gateway->hosts[i], err);
    code = code ? code : chap_user_check(gateway, host->chap.user, host->chap.secret, host->name, NULL, err);
    code =
        code ? code : chap_user_check(gateway, host->mutual.user, host->mutual.secret, host->name, NULL, err);
    return code || host->chap.user[0] ? code : check_companions(gateway, host, err);
}

void gateway_each_target_of_host(const struct gateway *gateway, const char *host,
                                 void (*visit)(void *argument, const char *pool, const char *target),
                                 void *argument)
{
    LIST_EACH (struct site, site, &gateway->sites, link)
        LIST_EACH (struct target, target, &site->targets, link)
            if (allows(target, host))
                visit(argument, site->name, target->name);
}

bool hosts_problem(const struct target *target, struct gateway_problem *out)
{
    const struct access_rules *access = &target->access;
    const char *pool = target->site->name;
    RULES_EACH (name, &access->host_names) {
        if (find(access->hosts, access->host_count, name))
            continue;
        bool exists = known(target->site->gateway, name);
        snprintf(out->text, sizeof out->text, "target %s/%s is closed to host %s, which %s", pool,
                 target->name, name,
                 exists ? "has no CHAP secret, while others of the target have"
                        : "this server does not know");
        snprintf(
            out->next, sizeof out->next,
            "reoctl host create %s --initiator IQN ...%s; or reoctl target set --allow-host, with the others",
            name, exists ? " --force" : "");
        return true;
    }
    return false;
}
