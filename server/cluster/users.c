/* Which sessions use which volumes through this gateway: for the owner's guards, and to tell them of a new
 * owner. */
#include "server/block/wire.h"
#include "server/cluster/state.h"

#define USERS_PATIENCE ((LEASE_SECONDS + 1) * SECOND) /* a gateway that has died is down by then */

struct user {
    struct list link;
    struct block_client client;
    uint64_t volume_id;
    bool knows_paths;
    const struct peer *known_owner; /* when it last asked for the paths */
};

static void forget_session(struct shared_pool *pool, uint64_t session)
{
    LIST_EACH (struct user, user, &pool->users, link) {
        if (!session || user->client.session == session) {
            list_remove(&user->link);
            free(user);
        }
    }
}

void users_clear(struct shared_pool *pool)
{
    forget_session(pool, 0);
}

static struct user *find_user(struct shared_pool *pool, uint64_t session, uint64_t volume_id)
{
    LIST_EACH (struct user, user, &pool->users, link)
        if (user->client.session == session && user->volume_id == volume_id)
            return user;
    return NULL;
}

static bool paths_outdated(struct user *user, const struct peer *owner, const struct block_request *request)
{
    if (request->operation == BLOCK_PATHS) {
        user->knows_paths = true;
        user->known_owner = owner;
    }
    bool has_moved = user->knows_paths && owner && owner != user->known_owner;
    if (!has_moved || !(request->flags & BLOCK_HEEDS_NOTICES))
        return false;
    user->known_owner = owner;
    return true;
}

/* The busy ones stay at the front of the list. */
bool users_note(struct shared_pool *pool, const struct block_request *request)
{
    const struct block_client *client = request->client;
    if (request->operation == BLOCK_END_SESSION)
        forget_session(pool, client->session);
    if (request->operation == BLOCK_END_SESSION || request->operation == BLOCK_RESET)
        return false;
    struct user *user = find_user(pool, client->session, request->unit.volume_id);
    if (user) {
        list_remove(&user->link);
    } else {
        user = must_alloc(sizeof *user);
        user->client = *client;
        user->volume_id = request->unit.volume_id;
    }
    list_append(pool->users.next, &user->link);
    return paths_outdated(user, pool->owner, request);
}

int serve_users(struct cluster *cluster, struct rpc_exchange *exchange)
{
    struct shared_pool *pool = pool_find(cluster, exchange->request->users->pool);
    size_t used = 0;
    if (!pool)
        return 0;
    /* Lists that are packed one after the other read as one list. */
    LIST_EACH (struct user, user, &pool->users, link) {
        Wire__UserList__User entry = WIRE__USER_LIST__USER__INIT, *entries = &entry;
        Wire__UserList list = WIRE__USER_LIST__INIT;
        Wire__Nexus client;
        client_to_wire(&user->client, &client);
        entry.nexus = &client;
        entry.volume_id = user->volume_id;
        list.n_users = 1;
        list.users = &entries;
        exchange->reply_bulk =
            must_realloc(exchange->reply_bulk, used + wire__user_list__get_packed_size(&list));
        used += wire__user_list__pack(&list, exchange->reply_bulk + used);
    }
    exchange->reply_bulk_bytes = used;
    return 0;
}

const char *users_elsewhere(void *context, const uint8_t pool_id[UUID_BYTES], user_visitor *visit,
                            void *argument)
{
    struct cluster *cluster = context;
    const struct shared_pool *pool = pool_find_by_id(cluster, pool_id);
    Wire__Request request = WIRE__REQUEST__INIT;
    Wire__Users users = WIRE__USERS__INIT;
    const char *silent = NULL;
    char name[NAME_BYTES];
    text_copy(name, sizeof name, pool ? pool->name : "");
    users.pool = name;
    request.body_case = WIRE__REQUEST__BODY_USERS;
    request.users = &users;
    LIST_EACH (struct peer, peer, &cluster->peers, link) {
        struct rpc_reply reply;
        if (peer == cluster->self || !peer->lease)
            continue;
        if (peer_call(cluster, peer, &request, NULL, USERS_PATIENCE, &reply, NULL)) {
            silent = peer->lease ? peer->name : silent;
            continue;
        }
        Wire__UserList *list =
            reply.bulk ? wire__user_list__unpack(NULL, reply.bulk_bytes, reply.bulk) : NULL;
        for (size_t i = 0; list && i < list->n_users; i++) {
            struct block_client client;
            if (client_from_wire(list->users[i]->nexus, &client))
                visit(argument, &client, list->users[i]->volume_id);
        }
        wire__user_list__free_unpacked(list, NULL);
        rpc_reply_free(&reply);
    }
    return silent;
}
