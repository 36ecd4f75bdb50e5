/* Logins and discovery in the tgtd that reod runs. */
#include "server/tgt/plugin/plugin.h"

#include <arpa/inet.h>
#include <ctype.h>
#include <stdio.h>

#define LOGINS_MAX 4096

/* The value of SendTargets in the request that was read last, which tgt carries out before it reads again. */
static const char *wanted_targets;

/* iSCSI names have no letter case (RFC 3722), but tgt compares them byte by byte. */
static void fold(char *name)
{
    for (; name && *name; name++)
        *name = (char)tolower((uint8_t)*name);
}

/*
 * The name comes in a login's first request, and the proof in its third. A connection's memory is used again,
 * but never without a first request. A login that is pushed out of here has no name, and so fails.
 */
static struct begun_login {
    const struct tgt_connection *connection;
    uint64_t began;
    char name[CLIENT_NAME_BYTES];
} logins[LOGINS_MAX];

static struct begun_login *login_of(const struct tgt_connection *connection)
{
    for (size_t i = 0; i < LOGINS_MAX; i++)
        if (logins[i].connection == connection)
            return &logins[i];
    return NULL;
}

static void note_login(const struct tgt_connection *connection, const char *name)
{
    static size_t next;
    struct begun_login *earlier = login_of(connection), *login = &logins[next++ % LOGINS_MAX];
    if (earlier)
        earlier->connection = NULL;
    login->connection = connection;
    login->began = ring_clock();
    text_copy(login->name, sizeof login->name, name && strlen(name) < sizeof login->name ? name : "");
}

static const char *claimed_name(const struct tgt_connection *connection)
{
    const struct begun_login *login = login_of(connection);
    return login ? login->name : "";
}

/* What follows the word and a space, or NULL if the text begins otherwise. */
static char *after_word(char *text, const char *word)
{
    size_t length = strlen(word);
    return text && !strncmp(text, word, length) && text[length] == ' ' ? text + length + 1 : NULL;
}

/* Whether the login's name may use that account. If so, and it has a mutual user, *mutual is set to that. */
static bool account_fits(struct tgt_connection *connection, const char *user, char **mutual)
{
    const char *name = claimed_name(connection);
    bool required = false;
    char *rule;
    for (int i = 0; (rule = acl_get(connection->tid, i)); i++)
        if (!strncmp(rule, RING_REQUIRED_ACCOUNT, strlen(RING_REQUIRED_ACCOUNT))) {
            *mutual = after_word(after_word(rule + strlen(RING_REQUIRED_ACCOUNT), name), user);
            if (*mutual)
                return true;
            required = true;
        }
    return !required;
}

/* tgt has one outgoing account for a target, so it is exchanged for each login. NULL or "" leaves none. */
static void answer_as(int tid, char *mutual)
{
    char user[TGT_ACCOUNT_TEXT_BYTES], secret[TGT_ACCOUNT_TEXT_BYTES];
    if (account_lookup(tid, TGT_ACCOUNT_OUTGOING, user, sizeof user, secret, sizeof secret) == 0)
        account_ctl(tid, TGT_ACCOUNT_OUTGOING, user, false);
    explicit_bzero(secret, sizeof secret);
    if (mutual && mutual[0])
        account_ctl(tid, TGT_ACCOUNT_OUTGOING, mutual, true);
}

/*
 * tgt would take any account of the target for any name. The rules are asked again, since the entries that
 * tie the two are missing while reod changes them. No account has a comma in its user name.
 */
static void check_account(struct tgt_connection *connection, char *user)
{
    char *mutual = NULL;
    bool admitted = !ip_acl(connection->tid, connection) || !iqn_acl(connection->tid, connection);
    if (!admitted || !account_fits(connection, user, &mutual))
        memset(user, ',', strlen(user));
    answer_as(connection->tid, mutual);
}

bool login_is_outdated(const struct tgt_connection *connection)
{
    if (connection->session || connection->state == TGT_LOGIN_NOT_BEGUN || connection->tid <= 0)
        return false;
    const struct begun_login *login = login_of(connection);
    const char *first = acl_get(connection->tid, 0);
    bool has_rules = first && !strncmp(first, RING_RULES_SINCE, strlen(RING_RULES_SINCE));
    return !login || !has_rules || strtoull(first + strlen(RING_RULES_SINCE), NULL, 10) > login->began;
}

void login_request_read(struct tgt_connection *connection)
{
    char *name = text_key_find(connection, "InitiatorName"), *user = text_key_find(connection, "CHAP_N");
    fold(name);
    fold(text_key_find(connection, "TargetName"));
    wanted_targets = text_key_find(connection, "SendTargets");
    if (connection->state == TGT_LOGIN_NOT_BEGUN)
        note_login(connection, name);
    else if (user && connection->tid > 0)
        check_account(connection, user);
}

bool login_has_required_name(struct tgt_connection *connection)
{
    bool required = false;
    const char *rule;
    for (int i = 0; (rule = acl_get(connection->tid, i)); i++)
        if (!strncmp(rule, RING_REQUIRED_NAME, strlen(RING_REQUIRED_NAME))) {
            if (!strcmp(claimed_name(connection), rule + strlen(RING_REQUIRED_NAME)))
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
