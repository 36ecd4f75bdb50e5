/* The backing store "reo". It takes over every command of its units but REPORT LUNS, and sends it to reod. */
#include "server/tgt/plugin/plugin.h"

#include <search.h>

#define STATE_DIR_DEFAULT "/var/lib/reo"
#define STATE_DIR_OPTION "state-dir="
#define KEY_ILLEGAL_REQUEST 5
#define CODE_BAD_CDB 0x2400
#define CODE_NO_SUCH_LUN 0x2500
#define LUN_METHOD_FLAT 1
/* tgt tells a backing store nothing of a LOGICAL UNIT RESET, but it does clear reserve_id, which holds this.
 */
#define NOT_RESET UINT64_MAX

static struct plugin_channel *own_channel;
static void *units_by_lu;
static bool unit_taken[RING_UNITS], nexus_taken[RING_NEXUSES];
static struct nexus *nexus_by_id[UINT16_MAX + 1]; /* tgt's id is the session's 16-bit handle */
static struct tgt_store store;

static bool take_ref(bool *taken, size_t count, uint16_t tag, struct ring_ref *ref)
{
    static uint32_t serial;
    bool *vacant = memchr(taken, false, count);
    if (!vacant)
        return false;
    *vacant = true;
    serial = serial % UINT16_MAX + 1;
    *ref = (struct ring_ref){vacant - taken, serial << 16 | tag};
    return true;
}

static int compare_units(const void *a, const void *b)
{
    uintptr_t x = (uintptr_t)((const struct unit *)a)->lu, y = (uintptr_t)((const struct unit *)b)->lu;
    return (x > y) - (x < y);
}

static struct unit *unit_of(struct tgt_lu *lu)
{
    struct unit key;
    key.lu = lu;
    return *(struct unit **)tfind(&key, &units_by_lu, compare_units);
}

bool unit_is_ours(const struct tgt_lu *lu)
{
    return lu->store == &store;
}

/*
 * REPORT LUNS gives numbers above 255 in the flat form, 4101h for 257, and Linux sends that. libiscsi sends
 * the number of its URL as it is, 0101h, of which tgt would look only at the second byte.
 */
uint64_t unit_number(uint8_t *address) /* NOLINT(readability-non-const-parameter): tgt's signature */
{
    static const uint8_t no_levels[6];
    if (address[0] >> 6 > LUN_METHOD_FLAT || memcmp(address + 2, no_levels, sizeof no_levels) != 0)
        return TGT_NO_LUN;
    return (address[0] & 0x3f) << 8 | address[1];
}

static struct plugin_request *request_new(enum ring_kind kind, struct unit *unit)
{
    struct plugin_request *request = malloc(sizeof *request);
    REQUIRE(request);
    *request = (struct plugin_request){.entry.kind = kind, .unit = unit};
    if (unit)
        request->entry.unit = unit->ref;
    return request;
}

static void notice_reset(struct unit *unit)
{
    if (unit->lu->reserve_id == NOT_RESET)
        return;
    unit->lu->reserve_id = NOT_RESET;
    channel_send(unit->channel, request_new(RING_RESET, unit));
}

static void notice_logout(struct plugin_channel *channel, struct nexus *nexus)
{
    if (it_nexus_lookup(nexus->tid, nexus->id))
        return;
    struct plugin_request *request = request_new(RING_NEXUS_LOST, NULL);
    request->entry.nexus = nexus->ref;
    channel_send(channel, request);
    LIST_EACH (struct unit, unit, &channel->units, link)
        if (unit->reserver == nexus)
            unit->reserver = NULL;
    if (nexus_by_id[(uint16_t)nexus->id] == nexus)
        nexus_by_id[(uint16_t)nexus->id] = NULL;
    nexus_taken[nexus->ref.index] = false;
    list_remove(&nexus->link);
    free(nexus);
}

void units_sweep(struct plugin_channel *channel)
{
    LIST_EACH (struct unit, unit, &channel->units, link)
        notice_reset(unit);
    LIST_EACH (struct nexus, nexus, &channel->nexuses, link)
        notice_logout(channel, nexus);
}

/* tgt's transport id is four bytes, the name and its NUL, ",i,0x", and the raw ISID. */
static bool describe_nexus(const struct tgt_command *command, struct ring_nexus *entry)
{
    char id[4 + CLIENT_NAME_BYTES + 16];
    int length = iscsi_transportid(command->target->tid, command->nexus_id, id, sizeof id);
    if (length <= 0 || length > (int)sizeof id || strlen(id + 4) >= sizeof entry->name)
        return false;
    text_copy(entry->name, sizeof entry->name, id + 4);
    memcpy(entry->isid, id + 4 + strlen(entry->name) + sizeof ",i,0x", CLIENT_INSTANCE_BYTES);
    const char *last_word = strrchr(command->nexus->description, ' ');
    text_copy(entry->address, sizeof entry->address, last_word ? last_word + 1 : "");
    entry->address[strcspn(entry->address, "%\n")] = 0;
    entry->authenticated = account_available(command->target->tid, 0) > 0;
    return true;
}

/* One session may reach the units of several reods; the table only remembers its latest. */
static struct nexus *nexus_of(const struct unit *unit, const struct tgt_command *command)
{
    struct plugin_channel *channel = unit->channel;
    struct nexus **latest = &nexus_by_id[(uint16_t)command->nexus_id];
    if (*latest && (*latest)->channel == channel)
        return *latest;
    LIST_EACH (struct nexus, nexus, &channel->nexuses, link)
        if (nexus->id == command->nexus_id)
            return *latest = nexus;
    struct nexus *nexus = must_alloc(sizeof *nexus);
    if (!describe_nexus(command, &nexus->entry) ||
        !take_ref(nexus_taken, RING_NEXUSES, command->nexus_id, &nexus->ref)) {
        free(nexus);
        return NULL;
    }
    nexus->entry.serial = nexus->ref.serial;
    nexus->channel = channel;
    nexus->pool = unit->pool;
    nexus->tid = command->target->tid;
    nexus->id = command->nexus_id;
    list_append(&channel->nexuses, &nexus->link);
    return *latest = nexus;
}

struct nexus *nexus_of_connection(const struct tgt_connection *connection)
{
    struct nexus *nexus = connection->session ? nexus_by_id[connection->session->id] : NULL;
    return nexus && nexus->tid == connection->tid ? nexus : NULL;
}

static void set_residual(struct tgt_command *command, uint32_t wanted)
{
    struct tgt_buffer *buffer = command->direction == TGT_WRITE ? &command->out : &command->in;
    buffer->transferred = min_u64(wanted, buffer->length);
    buffer->residual = (int32_t)(buffer->length - wanted);
}

static int reject(struct tgt_command *command, uint16_t code)
{
    set_residual(command, 0);
    sense_data_build(command, KEY_ILLEGAL_REQUEST, code);
    return SCSI_CHECK_CONDITION;
}

static int perform(int host, struct tgt_command *command)
{
    (void)host;
    struct unit *unit = unit_of(command->lu);
    /* A system tgtd takes LUN 257 for LUN 1, and may have a unit that has no path yet. */
    if (unit_number(command->lun) != unit->lu->lun || !unit->pool)
        return reject(command, CODE_NO_SUCH_LUN);
    struct nexus *nexus = command->direction <= TGT_READ ? nexus_of(unit, command) : NULL;
    if (!nexus)
        return reject(command, CODE_BAD_CDB);
    /* A reservation must end before the next command, and not just at the next sweep. */
    notice_reset(unit);
    if (unit->reserver && unit->reserver != nexus)
        notice_logout(unit->channel, unit->reserver);
    static const uint8_t directions[] = {
        SCSI_NO_DATA, [TGT_WRITE] = SCSI_DATA_OUT, [TGT_READ] = SCSI_DATA_IN};
    struct plugin_request *request = request_new(RING_COMMAND, unit);
    request->command = command;
    request->nexus = nexus;
    request->entry.nexus = nexus->ref;
    request->entry.direction = directions[command->direction];
    request->entry.data_bytes =
        min_u64(max_u64(command->in.length, command->out.length), BLOCK_TRANSFER_BYTES_MAX);
    memcpy(request->entry.cdb, command->cdb, SCSI_CDB_BYTES);
    /* tgt takes as many commands as an initiator sends. */
    if (!queue_allows(unit->pool, nexus, HELD_BACKLOG, request_backlog(request))) {
        free(request);
        set_residual(command, 0);
        return SCSI_TASK_SET_FULL;
    }
    command->request = request;
    command->state |= TGT_COMMAND_ASYNC;
    channel_send(unit->channel, request);
    return SCSI_GOOD;
}

void request_finish(struct plugin_request *request, const struct ring_reply *reply)
{
    struct tgt_command *command = request->command;
    if (command) {
        uint8_t opcode = request->entry.cdb[0];
        if (reply->status == SCSI_GOOD && (opcode == OPCODE_RESERVE6 || opcode == OPCODE_RESERVE10))
            request->unit->reserver = request->nexus;
        set_residual(command, reply->wanted_bytes);
        command->sense_bytes = (int)min_u64(reply->sense_bytes, SCSI_SENSE_BYTES);
        memcpy(command->sense, reply->sense, command->sense_bytes);
        command->request = NULL;
        target_cmd_io_done(command, reply->status);
        aborts_release(request);
    }
    free(request);
}

static bool layouts_match(struct tgt_lu *lu)
{
    if (!unit_is_ours(lu) || tgt_drivers[get_driver_index("iscsi")]->transport_id != iscsi_transportid ||
        lu->operations[OPCODE_INQUIRY].perform != spc_inquiry ||
        lu->operations[OPCODE_REPORT_LUNS].perform != spc_report_luns)
        return false;
    struct tgt_command probe[2] = {{.lu = lu}};
    sense_data_build(probe, KEY_ILLEGAL_REQUEST, CODE_BAD_CDB);
    return probe->sense_bytes == 18 && probe->sense[2] == KEY_ILLEGAL_REQUEST;
}

static int refuse(const char *why)
{
    log_error("reo: %s\n", why);
    return TGT_INVALID_REQUEST;
}

static int unit_attach(struct tgt_lu *lu, char *options)
{
    if (!layouts_match(lu))
        return refuse("this tgtd's structures are not those of tgt 1.0.85");
    if (lu->device_type != 0)
        return refuse("the device type has to be disk");
    if (!own_channel && options && strncmp(options, STATE_DIR_OPTION "/", strlen(STATE_DIR_OPTION "/")) != 0)
        return refuse("--bsopts takes only " STATE_DIR_OPTION "/ABSOLUTE/PATH");
    struct ring_ref ref;
    if (!take_ref(unit_taken, RING_UNITS, lu->lun, &ref))
        return refuse("too many logical units");
    struct unit *unit = must_alloc(sizeof *unit);
    unit->lu = lu;
    unit->ref = ref;
    unit->entry.serial = ref.serial;
    unit->channel = own_channel
                        ? own_channel
                        : channel_for(options ? options + strlen(STATE_DIR_OPTION) : STATE_DIR_DEFAULT);
    if (own_channel && options)
        unit->pool = queue_for(own_channel, options, strlen(options));
    list_init(&unit->turn);
    list_init(&unit->waiting);
    list_append(&unit->channel->units, &unit->link);
    REQUIRE(tsearch(unit, &units_by_lu, compare_units));
    lu->reserve_id = NOT_RESET;
    for (int opcode = 0; opcode < TGT_OPCODES; opcode++)
        if (opcode != OPCODE_REPORT_LUNS)
            lu->operations[opcode].perform = perform;
    return 0;
}

/* tgt has no command left on it, but a notice of a reset may be. */
static void unit_detach(struct tgt_lu *lu)
{
    struct unit *unit = unit_of(lu);
    LIST_EACH (struct plugin_request, request, &unit->channel->notices, link)
        if (request->unit == unit)
            request->unit = NULL;
    for (unsigned slot = 0; slot < RING_SLOTS; slot++)
        if (unit->channel->slots[slot] && unit->channel->slots[slot]->unit == unit)
            unit->channel->slots[slot]->unit = NULL;
    tdelete(unit, &units_by_lu, compare_units);
    unit_taken[unit->ref.index] = false;
    list_remove(&unit->link);
    free(unit);
}

static int unit_open(struct tgt_lu *lu, char *path, int *fd, uint64_t *size)
{
    struct unit *unit = unit_of(lu);
    if (unit->entry.path[0])
        return refuse("the path of a unit cannot change");
    if (!strchr(path, '/') || strlen(path) >= sizeof unit->entry.path)
        return refuse("--backing-store takes POOL/VOL, or the IQN/LUN of an export");
    text_copy(unit->entry.path, sizeof unit->entry.path, path);
    if (!unit->pool) /* all that a system tgtd knows of the pool is its name, or a target's */
        unit->pool = queue_for(unit->channel, path, strcspn(path, "/"));
    *fd = -1;
    *size = 0; /* only reod knows it */
    return 0;
}

static void unit_close(struct tgt_lu *lu)
{
    (void)lu;
}

void register_bs_module(void)
{
    if (store.name)
        return;
    store = (struct tgt_store){
        .name = "reo", .open = unit_open, .close = unit_close, .init = unit_attach, .exit = unit_detach};
    register_backingstore_template(&store);
}

void units_use(struct plugin_channel *channel)
{
    own_channel = channel;
}
