#include "tests/scsi/rig.h"

#include "proto/frame.h"

#include <stdio.h>

#define DISK_BYTES (256 * MIB)

struct call {
    struct rig *rig;
    void (*body)(struct rig *rig);
    unsigned unit;
    struct scsi_command *command;
};

static void submit(void *unit, struct block_request *request)
{
    unit_execute(unit, request);
}

int rig_work(void *unit, struct block_request *request, struct error *err)
{
    (void)err;
    unit_execute(unit, request);
    return 0;
}

static void *repack(const ProtobufCMessage *message)
{
    size_t length = protobuf_c_message_get_packed_size(message);
    REQUIRE(length <= FRAME_MESSAGE_BYTES_MAX);
    uint8_t *bytes = must_alloc(length);
    protobuf_c_message_pack(message, bytes);
    void *copy = protobuf_c_message_unpack(message->descriptor, NULL, length, bytes);
    free(bytes);
    return copy;
}

int rig_call(void *unit, Wire__Request *message, const struct iovec *bulk, struct rpc_reply *reply)
{
    Wire__Request *request = repack(&message->base);
    struct rpc_exchange exchange = {request, bulk ? bulk->iov_base : NULL, bulk ? bulk->iov_len : 0,
                                    .reply = WIRE__REPLY__INIT};
    int status = block_serve(&exchange, rig_work, unit);
    if (status)
        free(exchange.reply_bulk);
    else
        *reply =
            (struct rpc_reply){repack(&exchange.reply.base), exchange.reply_bulk, exchange.reply_bulk_bytes};
    free(exchange.scratch);
    wire__request__free_unpacked(request, NULL);
    return status;
}

static void forward(void *unit, struct block_request *request)
{
    REQUIRE(block_send(request, rig_call, unit) == 0);
}

void rig_command(struct rig *rig, unsigned unit, struct scsi_command *command)
{
    struct scsi_disk near = {submit, rig->units[unit], volume_info(rig->volumes[unit])->block_bytes};
    struct scsi_disk far = {forward, .context = rig->units[unit]};
    scsi_execute(command->client->port == 1 ? &near : &far, command);
}

static void make_call(void *argument)
{
    struct call *call = argument;
    if (call->body)
        call->body(call->rig);
    else
        rig_command(call->rig, call->unit, call->command);
}

void rig_run(struct rig *rig, void (*body)(struct rig *rig))
{
    REQUIRE(sim_run(rig->sim, make_call, &(struct call){.rig = rig, .body = body}));
}

void rig_execute(struct rig *rig, unsigned unit, struct scsi_command *command)
{
    REQUIRE(sim_run(rig->sim, make_call, &(struct call){.rig = rig, .unit = unit, .command = command}));
}

static struct block_unit *find(void *context, const struct block_unit *asking,
                               const struct block_client *client, const uint8_t wwn[WWN_BYTES])
{
    (void)client;
    struct rig *rig = context;
    struct block_unit *other = rig->units[asking == rig->units[0]];
    return unit_has_wwn(other, wwn) ? other : NULL;
}

static void must(int code, const struct error *err)
{
    if (code)
        fprintf(stderr, "%s\n", err->message);
    REQUIRE(!code);
}

static void open_units(struct rig *rig)
{
    struct error err;
    for (unsigned i = 0; i < RIG_UNITS; i++) {
        rig->volumes[i] = volume_find(rig->pool, i ? "second" : "first");
        must(unit_open(&rig->host, rig->volumes[i], &rig->units[i], &err), &err);
    }
}

static struct pool_host open_disks(struct rig *rig, struct member **members)
{
    struct pool_host host = sim_host(rig->sim);
    host.cache_bytes = 32 * MIB;
    for (unsigned i = 0; i < RIG_DISKS; i++)
        members[i] = sim_disk_open(rig->disks[i]);
    return host;
}

static void create_pool(struct rig *rig)
{
    struct error err;
    struct member *members[RIG_DISKS];
    struct pool_host host = open_disks(rig, members);
    struct code *code;
    must(code_builtin("raid5", RIG_DISKS, ROTATE_NONE, &code, &err), &err);
    struct pool_spec spec = {.name = "tank", .code = code, .members = members, .member_count = RIG_DISKS};
    must(pool_create(&host, &spec, &rig->pool, &err), &err);
    code_free(code);
    must(volume_create(rig->pool, "first", rig->size_bytes, rig->block_bytes, &err), &err);
    must(volume_create(rig->pool, "second", 16 * MIB, SECTOR_BYTES, &err), &err);
    open_units(rig);
}

static void open_pool(struct rig *rig)
{
    struct error err;
    struct member *members[RIG_DISKS];
    struct pool_host host = open_disks(rig, members);
    must(pool_open(&host, members, RIG_DISKS, &(struct pool_open_options){0}, &rig->pool, &err), &err);
    open_units(rig);
}

static void close_units(struct rig *rig)
{
    for (unsigned i = 0; i < RIG_UNITS; i++)
        unit_close(rig->units[i]);
}

static void abandon_pool(struct rig *rig)
{
    pool_stop(rig->pool);
    close_units(rig);
    pool_close(rig->pool, POOL_ABANDON, NULL);
}

void rig_restart(struct rig *rig)
{
    struct error err;
    close_units(rig);
    must(pool_close(rig->pool, POOL_CLOSE, &err), &err);
    open_pool(rig);
}

struct rig *rig_create(uint64_t size_bytes, uint32_t block_bytes)
{
    struct rig *rig = must_alloc(sizeof *rig);
    rig->sim = sim_create(1);
    rig->size_bytes = size_bytes;
    rig->block_bytes = block_bytes;
    rig->host = (struct unit_host){.sched = sim_sched(rig->sim), .context = rig, .find = find};
    for (unsigned i = 0; i < RIG_DISKS; i++)
        rig->disks[i] = sim_disk_create(rig->sim, (char[]){'d', (char)('0' + i), 0}, DISK_BYTES);
    rig_run(rig, create_pool);
    return rig;
}

void rig_power_cycle(struct rig *rig)
{
    pool_stop(rig->pool);
    for (unsigned i = 0; i < RIG_DISKS; i++)
        sim_disk_cut_power(rig->disks[i]);
    rig_run(rig, abandon_pool);
    rig_run(rig, open_pool);
}

void rig_destroy(struct rig *rig)
{
    rig_run(rig, abandon_pool);
    sim_destroy(rig->sim);
    free(rig);
}

uint64_t rig_syncs(const struct rig *rig)
{
    uint64_t count = 0;
    for (unsigned i = 0; i < RIG_DISKS; i++)
        count += rig->disks[i]->counters.syncs;
    return count;
}
