/* A target's access rules. */
#pragma once

#include "server/tgt/targets.h"

#define CHAP_SECRET_BYTES 256

/* Strings end to end, each with its NUL. */
struct rules {
    char *text;
    size_t bytes, count;
};

#define RULES_EACH(rule, rules)                                                     \
    for (const char *rule = (rules)->text; /* NOLINT(bugprone-macro-parentheses) */ \
         (rule) && (rule) < (rules)->text + (rules)->bytes; (rule) += strlen(rule) + 1)

struct access {
    struct rules addresses; /* "ADDR" or "ADDR/BITS", as inet_ntop writes them, with no host bits set */
    struct rules names;
    char chap_user[CHAP_USER_BYTES];
    uint64_t secret_id;                  /* names the secret's file; new whenever the secret changes */
    char chap_secret[CHAP_SECRET_BYTES]; /* empty while it is missing */
};

/* Rules have no letter case. They keep the spelling that they were given, by which the last release goes. */
bool rules_have(const struct rules *rules, const char *rule);
void rules_add(struct rules *rules, const char *rule);

/* Copies are deep; access_free leaves it empty. */
void access_copy(struct access *to, const struct access *from);
void access_free(struct access *access);
bool access_equal(const struct access *a, const struct access *b);
/* Checks the change and applies it. After an error, only free `access`. A new secret has a secret_id of 0. */
int access_apply(struct access *access, const struct access_change *change, struct error *err);
bool access_lacks_secret(const struct access *access);
/* By address and name, and never while the secret is missing. */
bool access_admits(const struct access *access, const char *name, const char *address);
