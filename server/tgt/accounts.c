/*
 * tgt's CHAP accounts. It has one for a user name, whichever targets use it.
 *
 * A target's accounts are only ever dropped all together, because tgt overlooks the last of them once there
 * is a gap in its list. Those for mutual CHAP are not bound here: a target can have only one, so the plugin
 * binds the right one for each login.
 */
#include "server/tgt/state.h"

static const struct chap_account *account_in(const struct presence *presence, const char *user)
{
    for (size_t i = 0; i < presence->account_count; i++)
        if (!strcmp(presence->accounts[i].user, user))
            return &presence->accounts[i];
    return NULL;
}

static const struct chap_account *account_elsewhere(const struct iscsi_service *iscsi,
                                                    const struct presence *presence, const char *user)
{
    LIST_EACH (struct presence, other, &iscsi->presences, link)
        if (other != presence && account_in(other, user))
            return account_in(other, user);
    return NULL;
}

static int ask(struct iscsi_service *iscsi, const struct presence *presence, enum admin_op op,
               const struct chap_account *account)
{
    struct admin admin = {ADMIN_ACCOUNT, op, .tid = presence->tid};
    if (op == ADMIN_NEW)
        return tgtd_admin(&iscsi->tgtd, admin, "user=%s,password=%s", account->user, account->secret);
    return tgtd_admin(&iscsi->tgtd, admin, "user=%s", account->user);
}

static int add(struct iscsi_service *iscsi, struct presence *presence, const struct chap_account *account,
               bool incoming)
{
    if (!account->user[0])
        return 0;
    const struct chap_account *own = account_in(presence, account->user);
    const struct chap_account *present = own ? own : account_elsewhere(iscsi, presence, account->user);
    if (present && strcmp(present->secret, account->secret) != 0)
        return EEXIST;
    if (own)
        return 0;
    presence->accounts[presence->account_count++] = *account;
    int code = present ? 0 : ask(iscsi, presence, ADMIN_NEW, account);
    return code || !incoming ? code : ask(iscsi, presence, ADMIN_BIND, account);
}

int accounts_add(struct iscsi_service *iscsi, struct presence *presence, const struct access_rules *access)
{
    REQUIRE(!presence->accounts);
    presence->accounts = must_alloc((1 + 2 * access->host_count) * sizeof *presence->accounts);
    struct chap_account own = access_own_account(access);
    int code = add(iscsi, presence, &own, true);
    for (size_t i = 0; !code && i < access->host_count; i++)
        code = add(iscsi, presence, &access->hosts[i].chap, true);
    for (size_t i = 0; !code && i < access->host_count; i++)
        code = add(iscsi, presence, &access->hosts[i].mutual, false);
    explicit_bzero(&own, sizeof own);
    return code;
}

/* tgt refuses to unbind one that was never bound, which does no harm. */
int accounts_drop(struct iscsi_service *iscsi, struct presence *presence)
{
    for (size_t i = 0; i < presence->account_count; i++) {
        const struct chap_account *account = &presence->accounts[i];
        bool shared = account_elsewhere(iscsi, presence, account->user);
        if (ask(iscsi, presence, shared ? ADMIN_UNBIND : ADMIN_DELETE, account) == EPIPE)
            return EPIPE;
    }
    accounts_forget(presence);
    return 0;
}

void accounts_forget(struct presence *presence)
{
    if (presence->accounts)
        explicit_bzero(presence->accounts, presence->account_count * sizeof *presence->accounts);
    free(presence->accounts);
    presence->accounts = NULL;
    presence->account_count = 0;
}
