#include "server/reod/alerts.h"

#include "mgmt/common/json.h"
#include "mgmt/common/state_dir.h"
#include "server/reod/log.h"

#include <fcntl.h>
#include <signal.h>
#include <spawn.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#define ALERTS_QUEUED_MAX 128
#define ALERT_PATIENCE (30 * SECOND)
#define STOP_PATIENCE (2 * SECOND)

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
    group_init(&alerts->runner, sched);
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

void alerts_send(struct alerts *alerts, const char *kind, const char *pool, const char *text)
{
    if (!alerts->command)
        return;
    if (json_array_size(alerts->queue) == ALERTS_QUEUED_MAX) {
        log_line("the alert command is too far behind; dropping an alert");
        json_array_remove(alerts->queue, 1); /* the oldest that is not running */
    }
    json_array_append_new(alerts->queue, json_pack("[sso]", kind, pool, json_text(text)));
    if (!alerts->runner.pending)
        group_spawn(&alerts->runner, run_queue, alerts);
}

void alerts_stop(struct alerts *alerts)
{
    alerts->give_up = sched_now(alerts->sched) + STOP_PATIENCE;
    group_wait(&alerts->runner);
    json_decref(alerts->queue);
}
