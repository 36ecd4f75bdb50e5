#include "tests/unit/nbd/client.h"

struct nbd_site site;
uint8_t page[PAGE_BYTES];
size_t answers;

static struct nbd_options site_options;
static void (*body)(void);

static void run_body(struct rig *rig)
{
    site = site_start(rig, site_options);
    site_export(&site, "first", PROTOCOL_NBD, false);
    body();
    CU_ASSERT(list_empty(&site.nbd->connections) && !site.nbd->held_bytes);
    gateway_stop(site.gateway);
}

void with_site(struct nbd_options options, void (*test)(void))
{
    struct rig *rig = rig_create(VOLUME_BYTES, PAGE_BYTES);
    site_options = options;
    body = test;
    rig_run(rig, run_body);
    rig_destroy(rig);
}

void pass(uint64_t duration)
{
    fiber_sleep(sim_sched(site.rig->sim), duration);
}

struct nbd_pipe *greeted(const char *address)
{
    struct nbd_pipe *pipe = pipe_open(&site, address);
    uint8_t greeting[18];
    CU_ASSERT(pipe_read(pipe, greeting, sizeof greeting) && !memcmp(greeting, "NBDMAGICIHAVEOPT\0\3", 18));
    pipe_write(pipe, "\0\0\0\3", 4);
    return pipe;
}

void send_option(struct nbd_pipe *pipe, uint32_t code, const void *bytes, size_t length)
{
    uint8_t header[NBD_OPTION_HEADER_BYTES];
    struct encoder out = {header, .size = sizeof header};
    put_bytes(&out, "IHAVEOPT", 8);
    put_big(&out, code, 4);
    put_big(&out, length, 4);
    pipe_write(pipe, header, sizeof header);
    pipe_write(pipe, bytes, length);
}

uint32_t last_answer(struct nbd_pipe *pipe)
{
    uint8_t header[20], data[1024];
    for (answers = 0; pipe_read(pipe, header, sizeof header); answers++) {
        struct decoder in = {header, sizeof header, .used = 12};
        uint32_t type = get_big(&in, 4), length = get_big(&in, 4);
        REQUIRE(length <= sizeof data && pipe_read(pipe, data, length));
        if (type == NBD_REP_ACK || type >= NBD_REP_ERR_UNSUP)
            return type;
    }
    return HUNG_UP;
}

uint32_t ask(struct nbd_pipe *pipe, uint32_t code, const void *bytes, size_t length)
{
    send_option(pipe, code, bytes, length);
    return last_answer(pipe);
}

static void put_string(struct encoder *out, const char *text)
{
    put_big(out, strlen(text), 4);
    put_bytes(out, text, strlen(text));
}

uint32_t go(struct nbd_pipe *pipe, const char *name)
{
    uint8_t data[256];
    struct encoder out = {data, .size = sizeof data};
    put_string(&out, name);
    put_big(&out, 0, 2);
    return ask(pipe, NBD_OPT_GO, data, out.used);
}

uint32_t query_context(struct nbd_pipe *pipe, uint32_t code, const char *name, const char *query)
{
    uint8_t data[256];
    struct encoder out = {data, .size = sizeof data};
    put_string(&out, name);
    put_big(&out, 1, 4);
    put_string(&out, query);
    return ask(pipe, code, data, out.used);
}

struct nbd_pipe *connected(const char *name)
{
    struct nbd_pipe *pipe = greeted(PIPE_CLIENT);
    CU_ASSERT(go(pipe, name) == NBD_REP_ACK);
    return pipe;
}

void send_command(struct nbd_pipe *pipe, unsigned type, unsigned flags, uint64_t offset, uint32_t length)
{
    uint8_t header[NBD_REQUEST_BYTES];
    struct encoder out = {header, .size = sizeof header};
    put_big(&out, NBD_REQUEST_MAGIC, 4);
    put_big(&out, flags, 2);
    put_big(&out, type, 2);
    put_big(&out, 77, 8);
    put_big(&out, offset, 8);
    put_big(&out, length, 4);
    pipe_write(pipe, header, sizeof header);
    for (size_t done = 0; type == NBD_CMD_WRITE && done < length; done += sizeof page)
        pipe_write(pipe, page, min_u64(length - done, sizeof page));
}

uint32_t take_reply(struct nbd_pipe *pipe, size_t data_bytes)
{
    uint8_t header[16];
    struct decoder in = {header, .size = sizeof header};
    if (!pipe_read(pipe, header, sizeof header))
        return HUNG_UP;
    CU_ASSERT(get_big(&in, 4) == NBD_SIMPLE_MAGIC);
    uint32_t error = get_big(&in, 4);
    CU_ASSERT(get_big(&in, 8) == 77);
    for (size_t done = 0; !error && done < data_bytes; done += sizeof page)
        if (!pipe_read(pipe, page, sizeof page))
            return HUNG_UP;
    return error;
}

uint32_t command(struct nbd_pipe *pipe, unsigned type, unsigned flags, uint64_t offset, uint32_t length)
{
    send_command(pipe, type, flags, offset, length);
    return take_reply(pipe, type == NBD_CMD_READ ? length : 0);
}

uint32_t write_page(struct nbd_pipe *pipe, uint8_t byte)
{
    memset(page, byte, sizeof page);
    return command(pipe, NBD_CMD_WRITE, 0, 0, PAGE_BYTES);
}

bool volume_holds(uint8_t byte)
{
    uint8_t stored[PAGE_BYTES];
    return volume_read(site.rig->volumes[0], 0, sizeof stored, stored, NULL) == 0 && stored[0] == byte &&
           !memcmp(stored, stored + 1, sizeof stored - 1);
}
