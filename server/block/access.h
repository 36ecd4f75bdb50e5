/* A target's access rules. */
#pragma once

#include "server/block/request.h"

#define TARGET_RULES_MAX 128 /* of each kind */
#define HOST_INITIATORS_MAX 16
#define ADDRESS_BYTES CLIENT_ADDRESS_BYTES
#define IQN_BYTES CLIENT_NAME_BYTES
#define CHAP_USER_BYTES 224
#define CHAP_SECRET_BYTES 256

/* Strings end to end, each with its NUL. */
struct rules {
    char *text;
    size_t bytes, count;
};

#define RULES_EACH(rule, rules)                                                     \
    for (const char *rule = (rules)->text; /* NOLINT(bugprone-macro-parentheses) */ \
         (rule) && (rule) < (rules)->text + (rules)->bytes; (rule) += strlen(rule) + 1)

struct chap_account {
    char user[CHAP_USER_BYTES]; /* empty if there is none */
    char secret[CHAP_SECRET_BYTES];
};

/* A machine that logs in: its names, what it must prove, and what the target proves to it if it asks. */
struct initiator_host {
    char name[NAME_BYTES];
    char initiators[HOST_INITIATORS_MAX][IQN_BYTES];
    size_t initiator_count;
    struct chap_account chap, mutual;
};

struct access_rules {
    struct rules addresses; /* "ADDR" or "ADDR/BITS", as inet_ntop writes them, with no host bits set */
    struct rules names;
    char chap_user[CHAP_USER_BYTES];
    uint64_t secret_id;                  /* names the secret's file; new whenever the secret changes */
    char chap_secret[CHAP_SECRET_BYTES]; /* empty while it is missing */
    struct rules host_names;             /* with these there are no `names` and no `chap_user` */
    struct initiator_host *hosts;        /* those of them that this gateway knows; all or none have CHAP */
    size_t host_count;
};

/* Each kind that is given replaces that kind; the others stay. An initiator must pass all that are set. */
struct access_change {
    const char *const *allow; /* addresses or CIDR ranges; NULL: not given; a count of 0 clears them */
    size_t allow_count;
    const char *const *initiators; /* likewise, their names */
    size_t initiator_count;
    const char *chap_user;    /* NULL: not given; "" turns CHAP off */
    const char *chap_secret;  /* the secret file's text; see mgmt/common/chap.h. May come alone */
    const char *const *hosts; /* as `allow` */
    size_t host_count;
};

/* Rules have no letter case. They keep the spelling that they were given, by which the last release goes. */
bool rules_have(const struct rules *rules, const char *rule);
void rules_add(struct rules *rules, const char *rule);
/* For the names of hosts, which do have a letter case. */
bool rules_have_exactly(const struct rules *rules, const char *text);
void rules_add_exactly(struct rules *rules, const char *rule);

/* Copies are deep; access_free leaves it empty. */
void access_copy(struct access_rules *to, const struct access_rules *from);
void access_free(struct access_rules *access);
/* The same rules, whatever their hosts' names stand for. */
bool access_equal(const struct access_rules *a, const struct access_rules *b);
bool access_same_hosts(const struct access_rules *a, const struct access_rules *b);
/* Checks the change and applies it. After an error, only free `access`. A new secret has a secret_id of 0. */
int access_apply(struct access_rules *access, const struct access_change *change, struct error *err);
bool access_lacks_secret(const struct access_rules *access);
/* The target's, as opposed to those of its hosts. */
struct chap_account access_own_account(const struct access_rules *access);
bool access_needs_chap(const struct access_rules *access);
/* Whether an initiator of that name has to prove nothing to `wanted`, or just what it has to `passed`. */
bool access_proof_carries(const struct access_rules *passed, const struct access_rules *wanted,
                          const char *name);
/* By address, name and host, and never while the secret is missing. */
bool access_admits(const struct access_rules *access, const char *name, const char *address);

/* The parts that hosts share with rules. */
int initiator_name_check(const char *text, struct error *err);
/* From a user name and a secret file's text, of which either may be NULL. `option` is "chap" or "mutual". */
int chap_account_read(struct chap_account *account, const char *user, const char *secret_text,
                      const char *option, struct error *err);
bool host_has_initiator(const struct initiator_host *host, const char *name);
/* Wipes their secrets too. */
void hosts_free(struct initiator_host *hosts, size_t count);
