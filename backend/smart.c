/*
 * Running smartctl: on a worker thread, one at a time for each disk, and seldom.
 *
 * A bad verdict stands until the disk gives another, so a disk does not clear its name by falling asleep, or
 * by ceasing to answer.
 */
#include "backend/smart.h"

#include "proto/loop/loop.h"
#include "proto/loop/workers.h"

#include <fcntl.h>
#include <limits.h>
#include <poll.h>
#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <sys/wait.h>
#include <unistd.h>

#define ASKING_INTERVAL (1800 * SECOND)
#define PATIENCE (30 * SECOND)
#define OUTPUT_BYTES_MAX (256 * KIB)
#define EXIT_POLL_MICROSECONDS 2000

struct smart_watch {
    struct work work;
    struct workers *workers;
    struct sched *sched;
    struct smart_target target;
    struct member_health health;
    struct member_health answer; /* the worker's while `asking` */
    uint64_t asked_at;
    bool asking, ended;
};

static const struct member_health no_answer = {.finding = "smartctl does not answer"};

struct smart_target smart_target_of(int fd, const struct sysfs_device *device)
{
    struct smart_target target = {0};
    char name[PATH_MAX], vendor[16];
    snprintf(name, sizeof name, "/proc/self/fd/%d", fd);
    if (readlink(name, target.path, sizeof target.path - 1) < 0)
        target.path[0] = 0;
    if (sysfs_is_partition(device) && realpath(device->whole_disk, name))
        snprintf(target.path, sizeof target.path, "/dev%.200s", strrchr(name, '/'));
    target.is_ata = sysfs_read(device->whole_disk, "device/vendor", 0, vendor, sizeof vendor) &&
                    strcmp(vendor, "ATA") == 0;
    return target;
}

/* It gets none of our descriptors, which hold the disks' locks, and not the worker's blocked signals. */
static int spawn(const struct smart_target *target, int output, pid_t *pid)
{
    char spare_sleepers[32];
    snprintf(spare_sleepers, sizeof spare_sleepers, "--nocheck=standby,%d", SMART_EXIT_ASLEEP);
    /* Guessing the type of a disk may wake it. */
    const char *type = target->is_ata ? "--device=sat" : "--device=auto";
    const char *words[] = {"smartctl",     "--json", "--health",   "--attributes",
                           spare_sleepers, type,     target->path, NULL};
    posix_spawn_file_actions_t files;
    posix_spawn_file_actions_init(&files);
    posix_spawn_file_actions_adddup2(&files, output, STDOUT_FILENO);
    posix_spawn_file_actions_addopen(&files, STDIN_FILENO, "/dev/null", O_RDONLY, 0);
    posix_spawn_file_actions_addopen(&files, STDERR_FILENO, "/dev/null", O_WRONLY, 0);
    posix_spawn_file_actions_addclosefrom_np(&files, STDERR_FILENO + 1);
    sigset_t none;
    sigemptyset(&none);
    posix_spawnattr_t attributes;
    posix_spawnattr_init(&attributes);
    posix_spawnattr_setsigmask(&attributes, &none);
    posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSIGMASK | POSIX_SPAWN_SETPGROUP);
    int status = posix_spawnp(pid, words[0], &files, &attributes, (char *const *)words, environ);
    posix_spawnattr_destroy(&attributes);
    posix_spawn_file_actions_destroy(&files);
    return status;
}

/* Until the end of the output, of the buffer, or of the time. */
static size_t read_output(int fd, char *output, uint64_t deadline)
{
    size_t length = 0;
    for (uint64_t now; length < OUTPUT_BYTES_MAX && (now = clock_now()) < deadline;) {
        struct pollfd readable = {.fd = fd, .events = POLLIN};
        if (poll(&readable, 1, (int)divide_up(deadline - now, MILLISECOND)) <= 0)
            continue;
        ssize_t got = read(fd, output + length, OUTPUT_BYTES_MAX - length);
        if (got <= 0)
            break;
        length += (size_t)got;
    }
    return length;
}

/* Its exit status, or -1 if it was killed. */
static int reap(pid_t pid, uint64_t deadline)
{
    int outcome = 0;
    pid_t ended;
    while ((ended = waitpid(pid, &outcome, WNOHANG)) == 0 && clock_now() < deadline)
        usleep(EXIT_POLL_MICROSECONDS);
    if (ended == 0) {
        kill(-pid, SIGKILL);
        waitpid(pid, &outcome, 0);
    }
    return ended > 0 && WIFEXITED(outcome) ? WEXITSTATUS(outcome) : -1;
}

static struct member_health cannot_run(int cause)
{
    struct member_health health = {.finding = "smartctl is not installed"};
    if (cause != ENOENT)
        snprintf(health.finding, sizeof health.finding, "smartctl cannot be run: %s", strerror(cause));
    return health;
}

struct member_health smart_ask(const struct smart_target *target, uint64_t patience)
{
    uint64_t deadline = clock_now() + patience;
    int ends[2];
    pid_t pid;
    if (pipe2(ends, O_CLOEXEC) != 0)
        return cannot_run(errno);
    int status = spawn(target, ends[1], &pid);
    close(ends[1]);
    if (status) {
        close(ends[0]);
        return cannot_run(status);
    }
    char *output = must_alloc(OUTPUT_BYTES_MAX);
    size_t length = read_output(ends[0], output, deadline);
    close(ends[0]);
    int exit_status = reap(pid, deadline);
    struct member_health health = exit_status < 0 ? no_answer : smart_judge(output, length, exit_status);
    free(output);
    return health;
}

static void asking_run(struct work *work)
{
    struct smart_watch *watch = CONTAINER_OF(work, struct smart_watch, work);
    watch->answer = smart_ask(&watch->target, PATIENCE);
}

static void take_answer(struct smart_watch *watch, const struct member_health *answer)
{
    if (answer->verdict != HEALTH_UNKNOWN || watch->health.verdict <= HEALTH_GOOD)
        watch->health = *answer;
}

static void asking_done(struct work *work)
{
    struct smart_watch *watch = CONTAINER_OF(work, struct smart_watch, work);
    watch->asking = false;
    take_answer(watch, &watch->answer);
    if (watch->ended)
        free(watch);
}

static void ask(struct smart_watch *watch)
{
    watch->asking = true;
    watch->asked_at = sched_now(watch->sched);
    workers_submit(watch->workers, &watch->work);
}

struct smart_watch *smart_watch_begin(struct workers *workers, struct sched *sched,
                                      const struct smart_target *target)
{
    struct smart_watch *watch = must_alloc(sizeof *watch);
    *watch = (struct smart_watch){.work = {.run = asking_run, .done = asking_done},
                                  .workers = workers,
                                  .sched = sched,
                                  .target = *target,
                                  .health = {.awaited = true, .finding = "smartctl has not answered yet"}};
    ask(watch);
    return watch;
}

struct member_health smart_watch_health(struct smart_watch *watch)
{
    uint64_t age = sched_now(watch->sched) - watch->asked_at;
    if (watch->asking && age > PATIENCE) /* a disk that hangs keeps even a killed process from ending */
        take_answer(watch, &no_answer);
    else if (!watch->asking && age > ASKING_INTERVAL)
        ask(watch);
    return watch->health;
}

void smart_watch_end(struct smart_watch *watch)
{
    watch->ended = true;
    if (!watch->asking)
        free(watch);
}
