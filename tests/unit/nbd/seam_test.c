/* An NBD export beside an iSCSI one, and through changes to its volume. */
#include "server/block/remote.h"
#include "tests/unit/nbd/client.h"

static struct block_session *initiator(const char *name)
{
    return session_open(site.gateway, &(struct session_login){name, .address = PIPE_CLIENT});
}

static enum block_status submit(struct block_session *session, struct block_request request)
{
    block_submit(site.gateway, session, &(struct export_handle){.path = "tank/first"}, &request);
    return request.outcome.status;
}

static enum block_status initiator_writes(struct block_session *session)
{
    return submit(session, (struct block_request){BLOCK_WRITE, .length = PAGE_BYTES, .data = page,
                                                  .data_bytes = PAGE_BYTES});
}

static void reserve(struct block_session *session, struct reservation_change change)
{
    CU_ASSERT(submit(session, (struct block_request){BLOCK_RESERVE, .details = &(union block_details){
                                                                        .change = change}}) == BLOCK_DONE);
}

static int unexport(enum block_protocol protocol, bool force, struct error *err)
{
    return export_remove(site.gateway, site.rig->volumes[0], protocol, force, err);
}

SITE_TEST(a_client_holds_no_key_even_if_an_initiator_has_its_name)
{
    site_export(&site, "first", PROTOCOL_ISCSI, false);
    struct nbd_pipe *pipe = connected("tank/first");
    struct block_session *twin = initiator("");
    CU_ASSERT(submit(twin, (struct block_request){.operation = BLOCK_CLAIM}) == BLOCK_DONE);
    CU_ASSERT(command(pipe, NBD_CMD_READ, 0, 0, PAGE_BYTES) == NBD_EPERM);
    CU_ASSERT(submit(twin, (struct block_request){.operation = BLOCK_UNCLAIM}) == BLOCK_DONE);
    reserve(twin, (struct reservation_change){RESERVATION_REGISTER, .action_key = 5});
    reserve(twin, (struct reservation_change){RESERVATION_ACQUIRE, WRITE_EXCLUSIVE_REGISTRANTS, .key = 5});
    CU_ASSERT(write_page(pipe, 1) == NBD_EPERM && command(pipe, NBD_CMD_TRIM, 0, 0, PAGE_BYTES) == NBD_EPERM);
    CU_ASSERT(command(pipe, NBD_CMD_READ, 0, 0, PAGE_BYTES) == 0 && volume_holds(0));
    reserve(twin, (struct reservation_change){RESERVATION_CLEAR, .key = 5});
    CU_ASSERT(write_page(pipe, 1) == 0);
    session_close(twin);
    pipe_close(pipe);
}

SITE_TEST(each_export_has_its_own_mode_guard_and_end)
{
    struct error err;
    site_export(&site, "first", PROTOCOL_ISCSI, true);
    struct nbd_pipe *pipe = connected("tank/first");
    struct block_session *alice = initiator("alice");
    CU_ASSERT(initiator_writes(alice) == BLOCK_READ_ONLY && write_page(pipe, 1) == 0);
    CU_ASSERT(unexport(PROTOCOL_NBD, false, &err) == EBUSY);
    CU_ASSERT(strstr(err.message, "nbd (10.0.0.1) on the NBD export tank/first") &&
              !strstr(err.message, "alice"));
    session_close(alice);
    CU_ASSERT(unexport(PROTOCOL_ISCSI, false, NULL) == 0 && write_page(pipe, 2) == 0);

    site_export(&site, "first", PROTOCOL_ISCSI, false);
    alice = initiator("alice");
    CU_ASSERT(unexport(PROTOCOL_NBD, true, NULL) == 0 && write_page(pipe, 3) == HUNG_UP && volume_holds(2));
    pipe_close(pipe);
    site_export(&site, "first", PROTOCOL_NBD, true);
    pipe = connected("tank/first");
    CU_ASSERT(write_page(pipe, 4) == NBD_EPERM && initiator_writes(alice) == BLOCK_DONE && volume_holds(4));
    session_close(alice);
    pipe_close(pipe);
}

SITE_TEST(new_rules_drop_only_those_whom_they_forbid)
{
    struct nbd_pipe *first = connected("tank/first"), *second = greeted("10.0.0.2");
    struct export_request request = {.access = {(const char *[]){"10.0.0.2"}, .allow_count = 1},
                                     .protocol = PROTOCOL_NBD};
    CU_ASSERT(go(second, "tank/first") == NBD_REP_ACK);
    CU_ASSERT(export_create(site.gateway, site.rig->volumes[0], &request, NULL) == 0);
    CU_ASSERT(write_page(second, 2) == 0 && write_page(first, 1) == HUNG_UP && volume_holds(2));
    pipe_close(first);
    pipe_close(second);
}

SITE_TEST(a_name_stays_with_its_volume)
{
    REQUIRE(volume_rename(site.rig->volumes[0], "old", NULL) == 0);
    REQUIRE(volume_rename(site.rig->volumes[1], "first", NULL) == 0);
    site_export(&site, "first", PROTOCOL_NBD, false);
    gateway_detach(site.gateway, site.rig->pool);
    REQUIRE(gateway_attach(site.gateway, site.rig->pool, NULL) == 0);
    struct nbd_pipe *old = connected("tank/first"), *later = connected("tank/first~2");
    CU_ASSERT(write_page(old, 1) == 0 && write_page(later, 2) == 0 && volume_holds(1));
    pipe_close(old);
    pipe_close(later);
}

/* The cluster's part is played by a gateway that has closed its units and kept its targets. */
SITE_TEST(a_request_outlasts_its_pools_absence_but_not_for_ever)
{
    struct nbd_pipe *pipe = connected("tank/first");
    gateway_demote(site.gateway, site.rig->pool);
    uint64_t began = sched_now(sim_sched(site.rig->sim));
    CU_ASSERT(write_page(pipe, 1) == NBD_EIO);
    CU_ASSERT((sched_now(sim_sched(site.rig->sim)) - began) / SECOND == NBD_REQUEST_PATIENCE / SECOND);
    memset(page, 2, sizeof page);
    send_command(pipe, NBD_CMD_WRITE, 0, 0, PAGE_BYTES);
    pass(3 * BLOCK_HOLD_MAX);
    REQUIRE(gateway_attach(site.gateway, site.rig->pool, NULL) == 0);
    CU_ASSERT(take_reply(pipe, 0) == 0 && volume_holds(2));
    pipe_close(pipe);
}

SITE_TEST(a_gateway_that_has_stood_still_begins_nothing)
{
    struct nbd_pipe *pipe = connected("tank/first");
    memset(page, 1, sizeof page);
    send_command(pipe, NBD_CMD_WRITE, 0, 0, PAGE_BYTES);
    gateway_drop_sessions(site.gateway);
    pipe_close(pipe);
    CU_ASSERT(volume_holds(0));
}

static void count_volume(void *writes, uint64_t id, const struct load_counters *load)
{
    (void)id;
    ((uint64_t *)writes)[0] += load->writes;
}

static void count_client(void *writes, const char *name, const struct load_counters *load)
{
    ((uint64_t *)writes)[1] += strcmp(name, PIPE_CLIENT) ? 0 : load->writes;
}

SITE_TEST(a_client_is_limited_and_counted_once_by_its_address)
{
    uint64_t writes[2] = {0};
    site_export(&site, "first", PROTOCOL_ISCSI, false);
    REQUIRE(volume_set(site.rig->volumes[0], &(struct setting){"iops-max", "10"}, 1, NULL) == 0);
    struct nbd_pipe *pipe = connected("tank/first");
    uint64_t began = sched_now(sim_sched(site.rig->sim));
    for (uint8_t i = 0; i < 50; i++)
        CU_ASSERT(write_page(pipe, i) == 0);
    CU_ASSERT(sched_now(sim_sched(site.rig->sim)) - began > 4 * SECOND);
    gateway_each_load(site.gateway, site.rig->pool, count_volume, count_client, writes);
    CU_ASSERT(writes[0] == 50 && writes[1] == 50);
    pipe_close(pipe);
}
