#include "server/block/access.h"

#include "mgmt/common/chap.h"
#include "reo/pool.h"

#include <arpa/inet.h>
#include <ctype.h>
#include <stdio.h>

struct range {
    int family;
    uint8_t bytes[16];
    unsigned bits;
};

bool rules_have(const struct rules *rules, const char *text)
{
    RULES_EACH (rule, rules)
        if (!strcasecmp(rule, text))
            return true;
    return false;
}

bool rules_have_exactly(const struct rules *rules, const char *text)
{
    RULES_EACH (rule, rules)
        if (!strcmp(rule, text))
            return true;
    return false;
}

void rules_add_exactly(struct rules *rules, const char *rule)
{
    if (rules_have_exactly(rules, rule))
        return;
    rules->text = must_realloc(rules->text, rules->bytes + strlen(rule) + 1);
    memcpy(rules->text + rules->bytes, rule, strlen(rule) + 1);
    rules->bytes += strlen(rule) + 1;
    rules->count++;
}

void rules_add(struct rules *rules, const char *rule)
{
    if (!rules_have(rules, rule))
        rules_add_exactly(rules, rule);
}

static bool rules_equal(const struct rules *a, const struct rules *b,
                        bool (*have)(const struct rules *, const char *))
{
    RULES_EACH (rule, a)
        if (!have(b, rule))
            return false;
    return a->count == b->count;
}

static void rules_clear(struct rules *rules)
{
    free(rules->text);
    *rules = (struct rules){0};
}

void access_copy(struct access_rules *to, const struct access_rules *from)
{
    *to = *from;
    to->addresses = to->names = to->host_names = (struct rules){0};
    RULES_EACH (rule, &from->addresses)
        rules_add(&to->addresses, rule);
    RULES_EACH (rule, &from->names)
        rules_add(&to->names, rule);
    RULES_EACH (rule, &from->host_names)
        rules_add_exactly(&to->host_names, rule);
    to->hosts = from->host_count ? must_alloc(from->host_count * sizeof *to->hosts) : NULL;
    for (size_t i = 0; i < from->host_count; i++)
        to->hosts[i] = from->hosts[i];
}

void hosts_free(struct initiator_host *hosts, size_t count)
{
    if (hosts)
        explicit_bzero(hosts, count * sizeof *hosts);
    free(hosts);
}

void access_free(struct access_rules *access)
{
    free(access->addresses.text);
    free(access->names.text);
    free(access->host_names.text);
    hosts_free(access->hosts, access->host_count);
    explicit_bzero(access, sizeof *access);
}

bool access_equal(const struct access_rules *a, const struct access_rules *b)
{
    return rules_equal(&a->addresses, &b->addresses, rules_have) &&
           rules_equal(&a->names, &b->names, rules_have) &&
           rules_equal(&a->host_names, &b->host_names, rules_have_exactly) &&
           !strcmp(a->chap_user, b->chap_user) && !strcmp(a->chap_secret, b->chap_secret);
}

/* Hosts are made from zeroed memory, so their bytes can be compared. */
bool access_same_hosts(const struct access_rules *a, const struct access_rules *b)
{
    return a->host_count == b->host_count &&
           (!a->host_count || !memcmp(a->hosts, b->hosts, a->host_count * sizeof *a->hosts));
}

static unsigned full_bits(const struct range *range)
{
    return range->family == AF_INET ? 32 : 128;
}

static void narrow(struct range *range, unsigned bits)
{
    for (unsigned bit = range->bits = bits; bit < 128; bit++)
        range->bytes[bit / 8] &= ~(0x80 >> bit % 8);
}

static bool range_parse(const char *text, struct range *range)
{
    char address[ADDRESS_BYTES];
    size_t length = strcspn(text, "/");
    *range = (struct range){.family = strchr(text, ':') ? AF_INET6 : AF_INET};
    if (length >= sizeof address)
        return false;
    text_copy(address, length + 1, text);
    unsigned long bits = full_bits(range);
    if (text[length]) {
        char *end;
        bits = strtoul(text + length + 1, &end, 10);
        if (!isdigit((uint8_t)text[length + 1]) || *end || bits > full_bits(range))
            return false;
    }
    if (inet_pton(range->family, address, range->bytes) != 1)
        return false;
    narrow(range, bits);
    return true;
}

static int add_address(struct rules *rules, const char *text, struct error *err)
{
    struct range range;
    char rule[ADDRESS_BYTES];
    if (!range_parse(text, &range)) {
        error_format(err, EINVAL, "'%s' is not an IP address or a CIDR range", text);
        error_next(err, "write it like 192.168.1.20, 192.168.1.0/24 or fd00::/64; 0.0.0.0/0 is all of IPv4");
        return EINVAL;
    }
    inet_ntop(range.family, range.bytes, rule, sizeof rule);
    if (range.bits < full_bits(&range))
        snprintf(rule + strlen(rule), sizeof rule - strlen(rule), "/%u", range.bits);
    rules_add(rules, rule);
    return 0;
}

/* tgt's management requests are split at commas and equals signs. */
static bool is_word(const char *text, size_t size)
{
    for (const char *at = text; *at; at++)
        if ((uint8_t)*at <= ' ' || *at == 0x7f || *at == ',' || *at == '=')
            return false;
    return strlen(text) < size;
}

int initiator_name_check(const char *text, struct error *err)
{
    bool known =
        !strncasecmp(text, "iqn.", 4) || !strncasecmp(text, "eui.", 4) || !strncasecmp(text, "naa.", 4);
    if (!known || !text[4] || !is_word(text, IQN_BYTES) || strchr(text, '*')) {
        error_format(err, EINVAL, "'%s' is not an iSCSI initiator name", text);
        error_next(err, "give the whole name, such as iqn.1993-08.org.debian:01:5f3a; on Linux it is in "
                        "/etc/iscsi/initiatorname.iscsi");
        return EINVAL;
    }
    return 0;
}

static int add_name(struct rules *rules, const char *text, struct error *err)
{
    int code = initiator_name_check(text, err);
    if (!code)
        rules_add(rules, text);
    return code;
}

static int add_host(struct rules *rules, const char *text, struct error *err)
{
    int code = name_check("host", text, err);
    if (!code)
        rules_add_exactly(rules, text);
    return code;
}

static int replace(struct rules *rules, const char *const *texts, size_t count,
                   int (*add)(struct rules *, const char *, struct error *), struct error *err)
{
    if (!texts)
        return 0;
    if (count > TARGET_RULES_MAX)
        return error_set(err, EINVAL, "a target takes at most %d rules of each kind", TARGET_RULES_MAX);
    rules_clear(rules);
    int code = 0;
    for (size_t i = 0; !code && i < count; i++)
        code = add(rules, texts[i], err);
    return code;
}

/* No message repeats any of it. */
static int read_secret(char secret[CHAP_SECRET_BYTES], const char *text, struct error *err)
{
    size_t length = chap_secret_in(&text);
    if (!length || length >= CHAP_SECRET_BYTES)
        return error_set(err, EINVAL, "the CHAP secret must have 1 to %d characters (12 to 16 for Windows)",
                         CHAP_SECRET_BYTES - 1);
    for (size_t i = 0; i < length; i++)
        if ((uint8_t)text[i] < ' ')
            return error_set(err, EINVAL, "the CHAP secret must be one line of text, without tabs");
    text_copy(secret, length + 1, text);
    return 0;
}

static int check_user(const char *user, struct error *err)
{
    if (is_word(user, CHAP_USER_BYTES))
        return 0;
    return error_set(err, EINVAL, "a CHAP user name has at most %d characters, and no space, ',' or '='",
                     CHAP_USER_BYTES - 1);
}

int chap_account_read(struct chap_account *account, const char *user, const char *secret_text,
                      const char *option, struct error *err)
{
    bool has_user = user && user[0];
    *account = (struct chap_account){0};
    if (has_user != (secret_text != NULL))
        return error_set(err, EINVAL, "--%s-user NAME and --%s-secret-file FILE go together: give both",
                         option, option);
    if (!has_user)
        return 0;
    text_copy(account->user, sizeof account->user, user);
    int code = check_user(user, err);
    return code ? code : read_secret(account->secret, secret_text, err);
}

static int set_secret(struct access_rules *access, const char *text, struct error *err)
{
    char secret[CHAP_SECRET_BYTES] = "";
    int code = read_secret(secret, text, err);
    if (code)
        return code;
    if (strcmp(secret, access->chap_secret) != 0)
        access->secret_id = 0;
    memcpy(access->chap_secret, secret, sizeof secret);
    return 0;
}

static int change_chap(struct access_rules *access, const struct access_change *change, struct error *err)
{
    const char *user = change->chap_user;
    if (user && check_user(user, err))
        return EINVAL;
    if (user && strcmp(user, access->chap_user) != 0) {
        if (user[0] && !change->chap_secret)
            return error_set(err, EINVAL, "the CHAP user %s needs a secret: add --chap-secret-file FILE",
                             user);
        text_copy(access->chap_user, sizeof access->chap_user, user);
        explicit_bzero(access->chap_secret, sizeof access->chap_secret);
        access->secret_id = 0;
    }
    if (change->chap_secret && !access->chap_user[0])
        return error_set(err, EINVAL, "a CHAP secret needs a user: add --chap-user NAME");
    return change->chap_secret ? set_secret(access, change->chap_secret, err) : 0;
}

static int check_kinds(const struct access_rules *access, struct error *err)
{
    bool names_or_chap = access->names.count || access->chap_user[0];
    if (names_or_chap && access->host_names.count) {
        error_format(err, EINVAL,
                     "hosts bring their own initiator names and secrets, so a target that allows hosts has "
                     "none itself");
        error_next(err, "with reoctl target set, drop the target's by --any-initiator --no-chap, or the "
                        "hosts by --any-host");
        return EINVAL;
    }
    if (names_or_chap || access->host_names.count || access->addresses.count)
        return 0;
    error_format(err, EINVAL, "a target needs at least one access rule");
    error_next(err, "add --allow ADDR|CIDR, --allow-initiator IQN, --allow-host NAME, or --chap-user with "
                    "--chap-secret-file");
    return EINVAL;
}

int access_apply(struct access_rules *access, const struct access_change *change, struct error *err)
{
    int code = replace(&access->addresses, change->allow, change->allow_count, add_address, err);
    if (!code)
        code = replace(&access->names, change->initiators, change->initiator_count, add_name, err);
    if (!code)
        code = change_chap(access, change, err);
    if (!code)
        code = replace(&access->host_names, change->hosts, change->host_count, add_host, err);
    return code ? code : check_kinds(access, err);
}

bool access_lacks_secret(const struct access_rules *access)
{
    return access->chap_user[0] && !access->chap_secret[0];
}

bool access_needs_chap(const struct access_rules *access)
{
    return access->chap_user[0] || (access->host_count && access->hosts[0].chap.user[0]);
}

bool host_has_initiator(const struct initiator_host *host, const char *name)
{
    for (size_t i = 0; i < host->initiator_count; i++)
        if (!strcasecmp(host->initiators[i], name))
            return true;
    return false;
}

static const struct initiator_host *host_of(const struct access_rules *access, const char *name)
{
    for (size_t i = 0; i < access->host_count; i++)
        if (host_has_initiator(&access->hosts[i], name))
            return &access->hosts[i];
    return NULL;
}

struct chap_account access_own_account(const struct access_rules *access)
{
    struct chap_account own = {0};
    text_copy(own.user, sizeof own.user, access->chap_user);
    text_copy(own.secret, sizeof own.secret, access->chap_secret);
    return own;
}

static struct chap_account account_for(const struct access_rules *access, const char *name)
{
    const struct initiator_host *host = host_of(access, name);
    return host ? host->chap : access_own_account(access);
}

bool access_proof_carries(const struct access_rules *passed, const struct access_rules *wanted,
                          const char *name)
{
    struct chap_account proven = account_for(passed, name), asked = account_for(wanted, name);
    return !asked.user[0] || (!strcmp(asked.user, proven.user) && !strcmp(asked.secret, proven.secret));
}

static bool range_holds(const char *rule, const char *address)
{
    struct range range, peer;
    if (!range_parse(rule, &range) || !range_parse(address, &peer) || range.family != peer.family)
        return false;
    narrow(&peer, range.bits);
    return !memcmp(range.bytes, peer.bytes, sizeof range.bytes);
}

bool access_admits(const struct access_rules *access, const char *name, const char *address)
{
    bool in_range = !access->addresses.count;
    RULES_EACH (rule, &access->addresses)
        in_range |= range_holds(rule, address);
    bool named = !access->names.count || rules_have(&access->names, name);
    bool of_a_host = !access->host_names.count || host_of(access, name);
    return in_range && named && of_a_host && !access_lacks_secret(access);
}
