/* The front end's life, and the fiber that keeps tgtd running. */
#include "server/directory.h"
#include "server/tgt/refuge.h"
#include "server/tgt/ring.h"
#include "server/tgt/state.h"

#include <sys/wait.h>
#include <unistd.h>

#define RETRY_INTERVAL SECOND
#define PLUGIN_TURNS 1000
#define PLACEHOLDER_TARGET "iqn.2026-01.local.reo"

/*
 * open-iscsi can be stuck for good after a connection that is accepted and closed before its login. So
 * nothing listens until logins can be answered, and there is always a target, without which tgtd hangs up.
 * That one has no rules, so it admits nobody and no discovery lists it.
 */
static void add_placeholder(struct iscsi_service *iscsi)
{
    tgtd_admin(&iscsi->tgtd, (struct admin){ADMIN_TARGET, ADMIN_NEW, .tid = ++iscsi->next_tid},
               "targetname=" PLACEHOLDER_TARGET);
}

/* The plugin connects before tgtd answers anything, but the event loop may not have got to that yet. */
static bool plugin_connects(struct iscsi_service *iscsi)
{
    for (int turns = 0; turns < PLUGIN_TURNS && !links_have_private(iscsi); turns++)
        fiber_sleep(iscsi->options.sched, MILLISECOND);
    return links_have_private(iscsi);
}

static void sync_tgtd(struct iscsi_service *iscsi)
{
    presences_sync(iscsi);
    portals_sync(iscsi);
}

static int run_tgtd(struct iscsi_service *iscsi, struct error *err)
{
    int code = tgtd_start(&iscsi->tgtd, err);
    if (!code && !plugin_connects(iscsi))
        code = error_set(err, EIO, "tgtd did not load bs_reo.so: %s", iscsi->tgtd.last_line);
    if (code) {
        tgtd_end(&iscsi->tgtd);
        presences_forget(iscsi);
        return code;
    }
    add_placeholder(iscsi);
    sync_tgtd(iscsi);
    return 0;
}

static void bury(struct iscsi_service *iscsi)
{
    int status = tgtd_end(&iscsi->tgtd);
    presences_forget(iscsi);
    gateway_sessions_were_cut(iscsi->gateway);
    if (iscsi->dropped)
        return;
    bool recent = sched_now(iscsi->options.sched) - iscsi->last_restart < RESTARTS_WINDOW;
    iscsi->restarts++;
    iscsi->recent_restarts = recent ? iscsi->recent_restarts + 1 : 1;
    gateway_event(iscsi->gateway, "tgtd died (%s %d) and is restarted; initiators will reconnect",
                  WIFSIGNALED(status) ? "signal" : "exit status",
                  WIFSIGNALED(status) ? WTERMSIG(status) : WEXITSTATUS(status));
}

static void restart(struct iscsi_service *iscsi)
{
    if (iscsi->tgtd.pid)
        bury(iscsi);
    iscsi->dropped = false;
    iscsi->last_restart = sched_now(iscsi->options.sched);
    struct error err = {0};
    portals_check(iscsi, NULL);
    if (refuge_take(iscsi->options.state_dir, iscsi->tgtd.directory)) {
        links_close(iscsi);
        iscsi->listener = NULL;
    }
    int code = iscsi->listener ? 0 : links_listen(iscsi, &err);
    code = code ? code : run_tgtd(iscsi, &err);
    if (code && code != iscsi->failure.code)
        gateway_event(iscsi->gateway, "no LUN is served: %s", err.message);
    iscsi->failure = code ? err : (struct error){0};
}

/* Status notices a tgtd that is slow to answer, and tgtd_admin kills one that never does. */
static void ping(struct iscsi_service *iscsi)
{
    iscsi->ping_sent = sched_now(iscsi->options.sched);
    tgtd_admin(&iscsi->tgtd, (struct admin){ADMIN_PORTAL, .op = ADMIN_SHOW}, "%s", "");
    iscsi->ping_sent = 0;
}

/* It restarts at once the first time, and then at most once a second. */
static void supervise(void *argument)
{
    struct iscsi_service *iscsi = argument;
    struct sched *sched = iscsi->options.sched;
    while (!iscsi->stopping) {
        ping(iscsi);
        gateway_lock(iscsi->gateway);
        if (iscsi->tgtd.pid && !iscsi->tgtd.exited)
            sync_tgtd(iscsi);
        else if (!iscsi->stopping)
            restart(iscsi);
        gateway_unlock(iscsi->gateway);
        uint64_t next = sched_now(sched) + RETRY_INTERVAL;
        bool patient = iscsi->last_restart && sched_now(sched) - iscsi->last_restart < RETRY_INTERVAL;
        while (!iscsi->stopping && (patient || !iscsi->tgtd.exited) &&
               waitq_wait_until(&iscsi->changed, next))
            continue;
    }
}

static void drop_sessions(void *context)
{
    struct iscsi_service *iscsi = context;
    links_close_private(iscsi);
    iscsi->dropped = true;
    if (iscsi->tgtd.pid)
        kill(iscsi->tgtd.pid, SIGKILL);
}

static int prepare(struct iscsi_service *iscsi, const struct iscsi_options *options, struct error *err)
{
    if (!options->portal_count || options->portal_count > ISCSI_PORTALS_MAX)
        return error_set(err, EINVAL, "a server has 1 to %d iSCSI portals", ISCSI_PORTALS_MAX);
    int code = 0;
    for (unsigned i = 0; !code && i < options->portal_count; i++)
        code = portal_parse(options->portals[i], &iscsi->portals[i], err);
    code = code ? code : directory_open(options->state_dir, RING_DIRECTORY, &iscsi->tgtd.directory, err);
    if (!code && !options->no_tgtd)
        refuge_take(options->state_dir, iscsi->tgtd.directory);
    code = code ? code : links_listen(iscsi, err);
    if (code || options->no_tgtd)
        return code;
    code = portals_check(iscsi, err);
    return code ? code : run_tgtd(iscsi, err);
}

static void stop(void *context)
{
    struct iscsi_service *iscsi = context;
    gateway_lock(iscsi->gateway);
    iscsi->stopping = true;
    tgtd_end(&iscsi->tgtd);
    presences_forget(iscsi);
    links_close(iscsi);
    gateway_unlock(iscsi->gateway);
    waitq_wake(&iscsi->changed);
    group_wait(&iscsi->fibers);
    gateway_lock(iscsi->gateway);
    presences_discard(iscsi);
    gateway_unlock(iscsi->gateway);
    if (iscsi->tgtd.directory >= 0)
        close(iscsi->tgtd.directory);
    refuge_remove(iscsi->options.state_dir);
    free(iscsi);
}

static void target_changed(void *iscsi, const struct target *old, const struct target *target)
{
    presence_follow(iscsi, old, target);
}

static void follow_targets(void *iscsi, bool patient)
{
    if (patient)
        presences_settle(iscsi);
    else
        presences_sync(iscsi);
}

static const struct front_end_ops iscsi_ops = {
    .target_changed = target_changed,
    .follow_targets = follow_targets,
    .list_logins = connections_visit,
    .drop_sessions = drop_sessions,
    .url = report_url,
    .problems = report_problems,
    .target_problem = report_target_problem,
    .stop = stop,
};

int iscsi_start(struct gateway *gateway, const struct iscsi_options *options, struct iscsi_service **started,
                struct error *err)
{
    struct iscsi_service *iscsi = must_alloc(sizeof *iscsi);
    iscsi->options = *options;
    iscsi->gateway = gateway;
    iscsi->tgtd =
        (struct tgtd){options->base, options->sched, -1, !options->no_batching, .on_exit = &iscsi->changed};
    list_init(&iscsi->presences);
    list_init(&iscsi->links);
    waitq_init(&iscsi->changed, options->sched);
    group_init(&iscsi->fibers, options->sched);
    int code = prepare(iscsi, options, err);
    if (code) {
        stop(iscsi);
        return code;
    }
    gateway_add_front_end(gateway, &iscsi_ops, iscsi);
    if (!options->no_tgtd)
        group_spawn(&iscsi->fibers, supervise, iscsi);
    *started = iscsi;
    return 0;
}

int iscsi_serve(struct iscsi_service *iscsi, struct error *err)
{
    gateway_lock(iscsi->gateway);
    int code = iscsi->options.no_tgtd ? 0 : portals_check(iscsi, err);
    iscsi->serving = !code;
    sync_tgtd(iscsi);
    gateway_unlock(iscsi->gateway);
    waitq_wake(&iscsi->changed);
    return code;
}
