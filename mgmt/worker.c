#include "mgmt/worker.h"

#include <event2/event.h>
#include <pthread.h>
#include <sys/eventfd.h>
#include <unistd.h>

struct work {
    void (*run)(void *);
    void *argument;
    int signal_fd;
    struct group running;
};

static void *thread_main(void *argument)
{
    struct work *work = argument;
    work->run(work->argument);
    REQUIRE(eventfd_write(work->signal_fd, 1) == 0);
    return NULL;
}

static void on_finished(evutil_socket_t fd, short what, void *argument)
{
    (void)fd, (void)what;
    group_done(argument);
}

void worker_run(struct event_base *base, struct sched *sched, void (*run)(void *), void *argument)
{
    struct work work = {.run = run, .argument = argument, .signal_fd = eventfd(0, EFD_CLOEXEC)};
    pthread_t thread;
    if (work.signal_fd < 0 || pthread_create(&thread, NULL, thread_main, &work) != 0) {
        run(argument); /* out of threads or descriptors: a pause is better than a failure */
    } else {
        group_init(&work.running, sched);
        group_add(&work.running);
        REQUIRE(event_base_once(base, work.signal_fd, EV_READ, on_finished, &work.running, NULL) == 0);
        group_wait(&work.running);
        pthread_join(thread, NULL);
    }
    if (work.signal_fd >= 0)
        close(work.signal_fd);
}
