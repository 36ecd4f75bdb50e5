#include "server/reod/alerts.h"

#include "mgmt/api.h"
#include "mgmt/common/json.h"
#include "mgmt/common/state_dir.h"
#include "server/log.h"

#include <fcntl.h>
#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#define ALERTS_QUEUED_MAX 128
#define ALERT_PATIENCE (30 * SECOND)
#define STOP_PATIENCE (2 * SECOND)
#define WATCH_PERIOD SECOND
/* A pool that is being opened or handed over is a problem for a moment. */
#define PROBLEM_PATIENCE (2 * SECOND)
/* How far news may be ahead of the problem that it tells of. */
#define NEWS_MEMORY (10 * SECOND)
#define NEWS_KEY_BYTES (2 * NAME_BYTES)

static bool is_program(const char *path)
{
    struct stat facts;
    return stat(path, &facts) == 0 && S_ISREG(facts.st_mode) && access(path, X_OK) == 0;
}

static bool can_run(const char *command)
{
    if (strchr(command, '/'))
        return is_program(command);
    for (const char *rest = getenv("PATH"); rest && *rest; rest += *rest == ':') {
        char directory[PATH_MAX], path[PATH_MAX];
        size_t length = strcspn(rest, ":");
        text_copy(directory, min_u64(sizeof directory, length + 1), rest);
        if (is_program(path_join(path, directory, command)))
            return true;
        rest += length;
    }
    return false;
}

int alerts_init(struct alerts *alerts, struct sched *sched, const char *command, struct error *err)
{
    *alerts = (struct alerts){.sched = sched, .command = command, .queue = json_array(), .give_up = NEVER};
    alerts->news = json_object();
    group_init(&alerts->runner, sched);
    group_init(&alerts->watcher, sched);
    waitq_init(&alerts->unwatched, sched);
    if (!command || can_run(command))
        return 0;
    error_format(err, ENOENT, "the alert command \"%s\" is not an executable file", command);
    error_next(err, "name one program, without arguments; no shell runs it");
    return ENOENT;
}

/* In a process group of its own, with none of reod's descriptors or ignored signals. */
static int spawn(const char *command, const json_t *alert, pid_t *pid)
{
    const char *words[] = {command, item_text(alert, 0), item_text(alert, 1), item_text(alert, 2), NULL};
    posix_spawn_file_actions_t files;
    posix_spawnattr_t attributes;
    sigset_t signals;
    sigfillset(&signals);
    posix_spawn_file_actions_init(&files);
    posix_spawn_file_actions_addopen(&files, STDIN_FILENO, "/dev/null", O_RDONLY, 0);
    posix_spawn_file_actions_addclosefrom_np(&files, STDERR_FILENO + 1);
    posix_spawnattr_init(&attributes);
    posix_spawnattr_setsigdefault(&attributes, &signals);
    posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSIGDEF | POSIX_SPAWN_SETPGROUP);
    int status = posix_spawnp(pid, command, &files, &attributes, (char *const *)words, environ);
    posix_spawnattr_destroy(&attributes);
    posix_spawn_file_actions_destroy(&files);
    return status;
}

static void run_one(struct alerts *alerts, const json_t *alert)
{
    pid_t pid;
    int outcome = 0, status = spawn(alerts->command, alert, &pid);
    if (status) {
        log_line("cannot run the alert command %s: %s", alerts->command, strerror(status));
        return;
    }
    uint64_t deadline = sched_now(alerts->sched) + ALERT_PATIENCE;
    while (waitpid(pid, &outcome, WNOHANG) == 0) {
        if (sched_now(alerts->sched) > min_u64(deadline, alerts->give_up))
            kill(-pid, SIGKILL);
        fiber_sleep(alerts->sched, 20 * MILLISECOND);
    }
    if (WIFSIGNALED(outcome))
        log_line("the alert command took too long, or was killed by signal %d", WTERMSIG(outcome));
    else if (WEXITSTATUS(outcome))
        log_line("the alert command exited with status %d", WEXITSTATUS(outcome));
}

static void run_queue(void *argument)
{
    struct alerts *alerts = argument;
    while (json_array_size(alerts->queue) && sched_now(alerts->sched) < alerts->give_up) {
        run_one(alerts, json_array_get(alerts->queue, 0));
        json_array_remove(alerts->queue, 0);
    }
}

/* Takes the text. */
static void enqueue(struct alerts *alerts, const char *kind, const char *pool, json_t *text)
{
    if (json_array_size(alerts->queue) == ALERTS_QUEUED_MAX) {
        log_line("the alert command is too far behind; dropping an alert");
        json_array_remove(alerts->queue, 1); /* the oldest that is not running */
    }
    json_array_append_new(alerts->queue, json_pack("[sso]", kind, pool, text));
    if (!alerts->runner.pending)
        group_spawn(&alerts->runner, run_queue, alerts);
}

static const char *news_key(const char *kind, const char *pool, char key[NEWS_KEY_BYTES])
{
    snprintf(key, NEWS_KEY_BYTES, "%s/%s", kind, pool);
    return key;
}

void alerts_send(struct alerts *alerts, const char *kind, const char *pool, const char *text)
{
    char key[NEWS_KEY_BYTES];
    if (!alerts->command)
        return;
    set_number(alerts->news, news_key(kind, pool, key), (int64_t)sched_now(alerts->sched));
    enqueue(alerts, kind, pool, json_text(text));
}

static void forget_old_news(struct alerts *alerts)
{
    const char *key;
    json_t *time;
    void *next;
    json_object_foreach_safe(alerts->news, next, key,
                             time) if (sched_now(alerts->sched) - (uint64_t)json_integer_value(time) >
                                       NEWS_MEMORY) json_object_del(alerts->news, key);
}

/* Keeps a problem in `present`, with "since" and "raised" from the look before, and raises it once it has
 * lasted. */
static void follow(struct alerts *alerts, const char *pool, json_t *problem, const json_t *before,
                   json_t *present)
{
    const char *kind = field_text(problem, "kind");
    json_t *name = json_format("%s/%s/%s", kind, pool, field_text(problem, "subject"));
    const json_t *earlier = json_object_get(before, json_string_value(name));
    uint64_t now = sched_now(alerts->sched), since = earlier ? (uint64_t)field_number(earlier, "since") : now;
    bool due = now - since >= PROBLEM_PATIENCE;
    char key[NEWS_KEY_BYTES];
    if (due && !field_flag(earlier, "raised") && !json_object_get(alerts->news, news_key(kind, pool, key)))
        enqueue(alerts, kind, pool,
                json_format("%s Next: %s", field_text(problem, "text"), field_text(problem, "next")));
    set_text(problem, "pool", pool);
    set_number(problem, "since", (int64_t)since);
    set_flag(problem, "raised", due);
    json_object_set(present, json_string_value(name), problem);
    json_decref(name);
}

static json_t *look(struct alerts *alerts, struct api *api, json_t *before)
{
    json_t *by_pool = api_problems(api), *present = json_object(), *problems, *problem;
    const char *key;
    forget_old_news(alerts);
    json_object_foreach (by_pool, key, problems)
        for (size_t i = 0; i < json_array_size(problems); i++)
            follow(alerts, key, json_array_get(problems, i), before, present);
    json_object_foreach (before, key, problem)
        if (!json_object_get(present, key) && field_flag(problem, "raised") &&
            field_is(problem, "severity", "critical"))
            enqueue(alerts, "resolved", field_text(problem, "pool"),
                    json_format("No longer so: %s", field_text(problem, "text")));
    json_decref(by_pool);
    json_decref(before);
    return present;
}

static void watch(void *argument)
{
    struct alerts *alerts = argument;
    json_t *problems = json_object();
    while (alerts->api) {
        problems = look(alerts, alerts->api, problems);
        if (alerts->api)
            waitq_wait_until(&alerts->unwatched, sched_now(alerts->sched) + WATCH_PERIOD);
    }
    json_decref(problems);
}

void alerts_watch(struct alerts *alerts, struct api *api)
{
    if (!alerts->command)
        return;
    alerts->api = api;
    group_spawn(&alerts->watcher, watch, alerts);
}

void alerts_unwatch(struct alerts *alerts)
{
    alerts->api = NULL;
    waitq_wake(&alerts->unwatched);
    group_wait(&alerts->watcher);
}

void alerts_stop(struct alerts *alerts)
{
    alerts->give_up = sched_now(alerts->sched) + STOP_PATIENCE;
    group_wait(&alerts->runner);
    json_decref(alerts->queue);
    json_decref(alerts->news);
}
