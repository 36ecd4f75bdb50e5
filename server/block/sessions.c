/* The sessions of all front ends, and what the access rules let each of them use. */
#include "server/block/state.h"

struct block_session *session_open(struct gateway *gateway, const struct session_login *login)
{
    struct block_session *session = must_alloc(sizeof *session);
    struct block_client *client = &session->client;
    session->gateway = gateway;
    session->holds = 1;
    session->authenticated = login->authenticated;
    session->listed = login->listed;
    session->fresh = login->fresh;
    client->port = gateway->port;
    client->session = ++gateway->last_session;
    client->protocol = login->protocol;
    client->resumed = login->resumed;
    text_copy(client->name, sizeof client->name, login->name);
    text_copy(client->address, sizeof client->address, login->address);
    memcpy(client->instance, login->instance, sizeof client->instance);
    list_append(&gateway->sessions, &session->link);
    return session;
}

void session_hold(struct block_session *session)
{
    session->holds++;
}

void session_drop(struct block_session *session)
{
    if (--session->holds)
        return;
    free(session->pool_ids);
    free(session);
}

void session_close(struct block_session *session)
{
    session->closed = true;
    list_remove(&session->link);
    for (size_t i = 0; i < session->pool_count; i++) {
        struct block_request request = {BLOCK_END_SESSION, .client = &session->client};
        memcpy(request.unit.pool_id, session->pool_ids[i], UUID_BYTES);
        route_request(session->gateway, &request, NULL);
    }
    session_drop(session);
}

const struct block_client *session_client(const struct block_session *session)
{
    return &session->client;
}

static void note_pool(struct block_session *session, const uint8_t id[UUID_BYTES])
{
    for (size_t i = 0; i < session->pool_count; i++)
        if (!memcmp(session->pool_ids[i], id, UUID_BYTES))
            return;
    session->pool_ids = must_realloc(session->pool_ids, (session->pool_count + 1) * UUID_BYTES);
    memcpy(session->pool_ids[session->pool_count++], id, UUID_BYTES);
}

/* The rules hold here, whatever the front end has checked. */
static bool passes_rules(const struct block_session *session, const struct access_rules *access)
{
    bool lacks_proof = access_needs_chap(access) && !session->authenticated;
    return !lacks_proof && access_admits(access, session->client.name, session->client.address);
}

bool session_admit(struct block_session *session, const struct target *target, const struct export *export)
{
    uint64_t generation = session->gateway->generation;
    if (session->admitted_to != target || session->admitted_in != generation) {
        if (!passes_rules(session, &target->access))
            return false;
        session->admitted_to = target;
        session->admitted_in = generation;
        note_pool(session, target->site->id);
    }
    session->used[export->number / 64] |= BIT(export->number % 64);
    return true;
}

bool session_has_used(const struct block_session *session, const struct export *export)
{
    bool asked = session->used[export->number / 64] & BIT(export->number % 64);
    return (session->listed && asked) || (export->unit && unit_knows(export->unit, &session->client));
}
