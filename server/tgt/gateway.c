/* The gateway's life, and the fiber that keeps tgtd running. */
#include "proto/tls.h"
#include "server/tgt/refuge.h"
#include "server/tgt/ring.h"
#include "server/tgt/state.h"

#include <fcntl.h>
#include <limits.h>
#include <stdarg.h>
#include <stdio.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#define RETRY_INTERVAL SECOND
#define PLUGIN_TURNS 1000
#define PLACEHOLDER_TARGET "iqn.2026-01.local.reo"

bool gateway_awaits_pool(const struct gateway *gateway)
{
    return gateway->options.awaits_pool && gateway->options.awaits_pool(gateway->options.context);
}

void gateway_event(struct gateway *gateway, const char *format, ...)
{
    char text[512];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    if (gateway->options.event)
        gateway->options.event(gateway->options.context, text);
}

/*
 * open-iscsi can be stuck for good after a connection that is accepted and closed before its login. So
 * nothing listens until logins can be answered, and there is always a target, without which tgtd hangs up.
 * That one has no rules, so it admits nobody and no discovery lists it.
 */
static void add_placeholder(struct gateway *gateway)
{
    tgtd_admin(&gateway->tgtd, (struct admin){ADMIN_TARGET, ADMIN_NEW, .tid = ++gateway->next_tid},
               "targetname=" PLACEHOLDER_TARGET);
}

/* The plugin connects before tgtd answers anything, but the event loop may not have got to that yet. */
static bool plugin_connects(struct gateway *gateway)
{
    for (int turns = 0; turns < PLUGIN_TURNS && !links_have_private(gateway); turns++)
        fiber_sleep(gateway->options.sched, MILLISECOND);
    return links_have_private(gateway);
}

static void sync_tgtd(struct gateway *gateway)
{
    presences_sync(gateway);
    portals_sync(gateway);
}

static int run_tgtd(struct gateway *gateway, struct error *err)
{
    int code = tgtd_start(&gateway->tgtd, err);
    if (!code && !plugin_connects(gateway))
        code = error_set(err, EIO, "tgtd did not load bs_reo.so: %s", gateway->tgtd.last_line);
    if (code) {
        tgtd_end(&gateway->tgtd);
        presences_forget(gateway);
        return code;
    }
    add_placeholder(gateway);
    sync_tgtd(gateway);
    return 0;
}

static void bury(struct gateway *gateway)
{
    int status = tgtd_end(&gateway->tgtd);
    presences_forget(gateway);
    LIST_EACH (struct site, site, &gateway->sites, link)
        LIST_EACH (struct target, target, &site->targets, link)
            numbers_lose_sight(site, target);
    if (gateway->dropped)
        return;
    bool recent = sched_now(gateway->options.sched) - gateway->last_restart < RESTARTS_WINDOW;
    gateway->restarts++;
    gateway->recent_restarts = recent ? gateway->recent_restarts + 1 : 1;
    gateway_event(gateway, "tgtd died (%s %d) and is restarted; initiators will reconnect",
                  WIFSIGNALED(status) ? "signal" : "exit status",
                  WIFSIGNALED(status) ? WTERMSIG(status) : WEXITSTATUS(status));
}

static void restart(struct gateway *gateway)
{
    if (gateway->tgtd.pid)
        bury(gateway);
    gateway->dropped = false;
    gateway->last_restart = sched_now(gateway->options.sched);
    struct error err = {0};
    portals_check(gateway, NULL);
    if (refuge_take(gateway->options.state_dir, gateway->tgtd.directory)) {
        links_close(gateway);
        gateway->listener = NULL;
    }
    int code = gateway->listener ? 0 : links_listen(gateway, &err);
    code = code ? code : run_tgtd(gateway, &err);
    if (code && code != gateway->failure.code)
        gateway_event(gateway, "no LUN is served: %s", err.message);
    gateway->failure = code ? err : (struct error){0};
}

/* Status notices a tgtd that is slow to answer, and tgtd_admin kills one that never does. */
static void ping(struct gateway *gateway)
{
    gateway->ping_sent = sched_now(gateway->options.sched);
    tgtd_admin(&gateway->tgtd, (struct admin){ADMIN_PORTAL, .op = ADMIN_SHOW}, "%s", "");
    gateway->ping_sent = 0;
}

/* It restarts at once the first time, and then at most once a second. */
static void supervise(void *argument)
{
    struct gateway *gateway = argument;
    struct sched *sched = gateway->options.sched;
    while (!gateway->stopping) {
        ping(gateway);
        turnstile_enter(&gateway->lock);
        if (gateway->tgtd.pid && !gateway->tgtd.exited)
            sync_tgtd(gateway);
        else if (!gateway->stopping)
            restart(gateway);
        turnstile_leave(&gateway->lock);
        uint64_t next = sched_now(sched) + RETRY_INTERVAL;
        bool patient = gateway->last_restart && sched_now(sched) - gateway->last_restart < RETRY_INTERVAL;
        while (!gateway->stopping && (patient || !gateway->tgtd.exited) &&
               waitq_wait_until(&gateway->changed, next))
            continue;
    }
}

void gateway_drop_sessions(struct gateway *gateway)
{
    links_close_private(gateway);
    gateway->dropped = true;
    if (gateway->tgtd.pid)
        kill(gateway->tgtd.pid, SIGKILL);
}

static int open_directory(const char *state_dir, const char *name, int *fd, struct error *err)
{
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/%s", state_dir, name);
    if ((mkdir(path, 0700) == 0 || errno == EEXIST) &&
        (*fd = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC)) >= 0)
        return 0;
    return error_set(err, errno, "cannot use %s: %s", path, strerror(errno));
}

static int prepare(struct gateway *gateway, const struct gateway_options *options, struct error *err)
{
    if (!options->portal_count || options->portal_count > GATEWAY_PORTALS_MAX)
        return error_set(err, EINVAL, "a server has 1 to %d iSCSI portals", GATEWAY_PORTALS_MAX);
    int code = 0;
    for (unsigned i = 0; !code && i < options->portal_count; i++)
        code = portal_parse(options->portals[i], &gateway->portals[i], err);
    code = code ? code : open_directory(options->state_dir, "chap", &gateway->secrets, err);
    code = code ? code : open_directory(options->state_dir, RING_DIRECTORY, &gateway->tgtd.directory, err);
    if (!code && !options->no_tgtd)
        refuge_take(options->state_dir, gateway->tgtd.directory);
    code = code ? code : links_listen(gateway, err);
    if (code || options->no_tgtd)
        return code;
    code = portals_check(gateway, err);
    return code ? code : run_tgtd(gateway, err);
}

int gateway_start(const struct gateway_options *options, struct gateway **started, struct error *err)
{
    struct gateway *gateway = must_alloc(sizeof *gateway);
    gateway->options = *options;
    gateway->port = 1;
    gateway->generation = 1;
    gateway->secrets = -1;
    gateway->tgtd =
        (struct tgtd){options->base, options->sched, -1, !options->no_batching, .on_exit = &gateway->changed};
    /* Another gateway may still remember the sessions of an earlier run. */
    gateway->next_session = random_id() << 32;
    list_init(&gateway->sites);
    list_init(&gateway->presences);
    list_init(&gateway->links);
    turnstile_init(&gateway->lock, options->sched);
    waitq_init(&gateway->changed, options->sched);
    group_init(&gateway->fibers, options->sched);
    int code = prepare(gateway, options, err);
    if (code) {
        gateway_stop(gateway);
        return code;
    }
    if (!options->no_tgtd)
        group_spawn(&gateway->fibers, supervise, gateway);
    *started = gateway;
    return 0;
}

int gateway_serve(struct gateway *gateway, struct error *err)
{
    turnstile_enter(&gateway->lock);
    int code = gateway->options.no_tgtd ? 0 : portals_check(gateway, err);
    gateway->serving = !code;
    sync_tgtd(gateway);
    turnstile_leave(&gateway->lock);
    waitq_wake(&gateway->changed);
    return code;
}

void gateway_stop(struct gateway *gateway)
{
    turnstile_enter(&gateway->lock);
    gateway->stopping = true;
    tgtd_end(&gateway->tgtd);
    presences_forget(gateway);
    links_close(gateway);
    turnstile_leave(&gateway->lock);
    waitq_wake(&gateway->changed);
    group_wait(&gateway->fibers);
    turnstile_enter(&gateway->lock);
    for (struct list *node; (node = list_pop(&gateway->sites));)
        site_remove(CONTAINER_OF(node, struct site, link));
    if (gateway->secrets >= 0)
        close(gateway->secrets);
    if (gateway->tgtd.directory >= 0)
        close(gateway->tgtd.directory);
    refuge_remove(gateway->options.state_dir);
    free(gateway);
}
