/* Which sessions use which volumes through this gateway: for the owner's guards, and to tell them of a new
 * owner. */
#include "server/cluster/state.h"

#define USERS_PATIENCE ((LEASE_SECONDS + 1) * SECOND) /* a gateway that has died is down by then */

#define ACTION_REPORT_PORT_GROUPS 0x0a

struct user {
    struct list link;
    struct scsi_nexus nexus;
    uint64_t volume_id;
    bool knows_paths;
    const struct peer *known_owner; /* when it last asked for the paths */
};

void nexus_to_wire(const struct scsi_nexus *nexus, Wire__Nexus *wire)
{
    wire__nexus__init(wire);
    wire->initiator = (char *)nexus->name;
    wire->isid = (ProtobufCBinaryData){SCSI_ISID_BYTES, (uint8_t *)nexus->isid};
    wire->port = nexus->port;
    wire->session = nexus->session;
    wire->address = (char *)nexus->address;
    wire->resumed = nexus->resumed;
}

bool nexus_from_wire(const Wire__Nexus *wire, struct scsi_nexus *nexus)
{
    if (!wire || wire->isid.len != SCSI_ISID_BYTES || wire->port > UINT16_MAX)
        return false;
    *nexus =
        (struct scsi_nexus){.port = (uint16_t)wire->port, .session = wire->session, .resumed = wire->resumed};
    text_copy(nexus->name, sizeof nexus->name, wire->initiator);
    text_copy(nexus->address, sizeof nexus->address, wire->address);
    memcpy(nexus->isid, wire->isid.data, SCSI_ISID_BYTES);
    return true;
}

static void forget_session(struct shared_pool *pool, uint64_t session)
{
    LIST_EACH (struct user, user, &pool->users, link) {
        if (!session || user->nexus.session == session) {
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
        if (user->nexus.session == session && user->volume_id == volume_id)
            return user;
    return NULL;
}

static bool paths_outdated(struct user *user, const struct peer *owner, const uint8_t *cdb)
{
    if (cdb[0] == OPCODE_MAINTENANCE_IN && (cdb[1] & 0x1f) == ACTION_REPORT_PORT_GROUPS) {
        user->knows_paths = true;
        user->known_owner = owner;
    }
    if (!user->knows_paths || !owner || owner == user->known_owner || cdb[0] == OPCODE_INQUIRY ||
        cdb[0] == OPCODE_REQUEST_SENSE)
        return false;
    user->known_owner = owner;
    return true;
}

/* The busy ones stay at the front of the list. */
bool users_note(struct shared_pool *pool, const struct lun_request *request)
{
    const struct scsi_nexus *nexus = request->command.nexus;
    if (request->kind == LUN_NEXUS_LOST)
        forget_session(pool, nexus->session);
    if (request->kind != LUN_COMMAND)
        return false;
    struct user *user = find_user(pool, nexus->session, request->volume_id);
    if (user) {
        list_remove(&user->link);
    } else {
        user = must_alloc(sizeof *user);
        user->nexus = *nexus;
        user->volume_id = request->volume_id;
    }
    list_append(pool->users.next, &user->link);
    return paths_outdated(user, pool->owner, request->command.cdb);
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
        Wire__Nexus nexus;
        nexus_to_wire(&user->nexus, &nexus);
        entry.nexus = &nexus;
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

const char *users_elsewhere(void *context, const uint8_t pool_id[UUID_BYTES],
                            void (*visit)(void *argument, const struct scsi_nexus *nexus, uint64_t volume_id),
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
            struct scsi_nexus nexus;
            if (nexus_from_wire(list->users[i]->nexus, &nexus))
                visit(argument, &nexus, list->users[i]->volume_id);
        }
        wire__user_list__free_unpacked(list, NULL);
        rpc_reply_free(&reply);
    }
    return silent;
}
