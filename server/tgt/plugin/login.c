/* Logins and discovery in the tgtd that reod runs. */
#include "server/tgt/plugin/plugin.h"

#include <arpa/inet.h>
#include <ctype.h>
#include <stdio.h>

/* The value of SendTargets in the request that was read last, which tgt carries out before it reads again. */
static const char *wanted_targets;

/* iSCSI names have no letter case (RFC 3722), but tgt compares them byte by byte. */
static void fold(char *name)
{
    for (; name && *name; name++)
        *name = (char)tolower((uint8_t)*name);
}

void login_request_read(struct tgt_connection *connection)
{
    fold(text_key_find(connection, "InitiatorName"));
    fold(text_key_find(connection, "TargetName"));
    wanted_targets = text_key_find(connection, "SendTargets");
}

bool login_has_required_name(struct tgt_connection *connection)
{
    bool required = false;
    const char *rule;
    for (int i = 0; (rule = acl_get(connection->tid, i)); i++)
        if (!strncmp(rule, RING_REQUIRED_NAME, strlen(RING_REQUIRED_NAME))) {
            const char *name = text_key_find(connection, "InitiatorName");
            if (name && !strcmp(name, rule + strlen(RING_REQUIRED_NAME)))
                return true;
            required = true;
        }
    return !required;
}

struct login_place {
    int family, port;
    const char *host;
};

static bool is_loopback(const char *host)
{
    return !strncmp(host, "127.", 4) || !strcmp(host, "::1");
}

static void add_address(struct tgt_connection *connection, struct login_place place)
{
    char text[INET6_ADDRSTRLEN + 16];
    snprintf(text, sizeof text, place.family == AF_INET6 ? "[%s]:%d,1" : "%s:%d,1", place.host, place.port);
    text_key_add(connection, "TargetAddress", text);
}

/*
 * The portal that was asked comes first. A wildcard stands for the address that the initiator has reached,
 * and to one on another machine a loopback address would mean itself.
 */
static void add_portals(struct tgt_connection *connection, struct login_place reached)
{
    add_address(connection, reached);
    LIST_EACH (struct tgt_portal, portal, &iscsi_portals_list, siblings) {
        bool wildcard = !strcmp(portal->host, "0.0.0.0") || !strcmp(portal->host, "::");
        struct login_place place = {portal->family, portal->port, wildcard ? reached.host : portal->host};
        bool listed = place.port == reached.port && !strcmp(place.host, reached.host);
        bool usable =
            wildcard ? place.family == reached.family : !is_loopback(place.host) || is_loopback(reached.host);
        if (usable && !listed)
            add_address(connection, place);
    }
}

static void add_target(struct tgt_connection *connection, const struct tgt_target *target,
                       struct login_place reached)
{
    bool wanted = !strcmp(wanted_targets, "All") || !strcasecmp(wanted_targets, target->name);
    if (!wanted || (ip_acl(target->tid, connection) && iqn_acl(target->tid, connection)))
        return;
    text_key_add(connection, "TargetName", target->name);
    add_portals(connection, reached);
}

static int by_tid(const void *a, const void *b)
{
    return (*(const struct tgt_target *const *)a)->tid - (*(const struct tgt_target *const *)b)->tid;
}

bool login_list_targets(struct plugin_channel *channel, struct tgt_connection *connection,
                        const struct sockaddr *local)
{
    static const struct tgt_target *targets[RING_UNITS];
    char host[INET6_ADDRSTRLEN];
    const struct sockaddr_in6 *six = (const struct sockaddr_in6 *)local;
    const struct sockaddr_in *four = (const struct sockaddr_in *)local;
    const void *address = local->sa_family == AF_INET6 ? (const void *)&six->sin6_addr : &four->sin_addr;
    if (!wanted_targets || !inet_ntop(local->sa_family, address, host, sizeof host))
        return false;
    struct login_place reached = {local->sa_family, ntohs(four->sin_port), host}; /* the ports lie alike */
    size_t count = 0;
    LIST_EACH (struct unit, unit, &channel->units, link)
        targets[count++] = unit->lu->target;
    qsort(targets, count, sizeof *targets, by_tid);
    for (size_t i = 0; i < count; i++)
        if (!i || targets[i] != targets[i - 1])
            add_target(connection, targets[i], reached);
    return true;
}
