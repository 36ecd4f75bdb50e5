/*
 * A work's `run` is called on a worker with the lock released, and its `done` only on the loop's thread.
 *
 * A thread that hangs cannot be stopped. workers_destroy then leaves the struct allocated and the descriptor
 * open, because that thread will use both if it ever returns.
 */
#include "proto/loop/workers.h"

#include <event2/event.h>
#include <pthread.h>
#include <signal.h>
#include <sys/eventfd.h>
#include <unistd.h>

#define COMPUTATIONS_PER_THREAD 2 /* so that a thread finds the next without waiting for the loop */
#define GRACE_SECONDS 2

struct workers {
    struct event *wake;
    int wake_fd;
    pthread_mutex_t lock; /* guards all that follows */
    pthread_cond_t more, idle;
    struct list waiting, finished;
    unsigned unfinished, thread_count, threads_max;
    bool stopping;
    pthread_t threads[WORKER_THREADS_MAX];
};

static void *thread_main(void *argument)
{
    struct workers *workers = argument;
    pthread_mutex_lock(&workers->lock);
    while (!workers->stopping) {
        struct list *node = list_pop(&workers->waiting);
        if (!node) {
            pthread_cond_wait(&workers->more, &workers->lock);
            continue;
        }
        struct work *work = CONTAINER_OF(node, struct work, link);
        pthread_mutex_unlock(&workers->lock);
        work->run(work);
        pthread_mutex_lock(&workers->lock);
        if (list_empty(&workers->finished))
            eventfd_write(workers->wake_fd, 1);
        list_append(&workers->finished, node);
        workers->unfinished--;
        if (workers->unfinished == 0)
            pthread_cond_signal(&workers->idle);
    }
    pthread_mutex_unlock(&workers->lock);
    return NULL;
}

static void deliver(evutil_socket_t fd, short what, void *argument)
{
    (void)what;
    struct workers *workers = argument;
    struct list batch, *node;
    eventfd_t count;
    list_init(&batch);
    eventfd_read(fd, &count);
    pthread_mutex_lock(&workers->lock);
    while ((node = list_pop(&workers->finished)))
        list_append(&batch, node);
    pthread_mutex_unlock(&workers->lock);
    while ((node = list_pop(&batch))) {
        struct work *work = CONTAINER_OF(node, struct work, link);
        work->done(work);
    }
}

/* NULL if the process is out of descriptors. */
static struct workers *try_create(struct event_base *events)
{
    int wake_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    if (wake_fd < 0)
        return NULL;
    struct workers *workers = must_alloc(sizeof *workers);
    pthread_mutex_init(&workers->lock, NULL);
    pthread_cond_init(&workers->more, NULL);
    pthread_cond_init(&workers->idle, NULL);
    list_init(&workers->waiting);
    list_init(&workers->finished);
    workers->threads_max = WORKER_THREADS_MAX;
    workers->wake_fd = wake_fd;
    workers->wake = event_new(events, wake_fd, EV_READ | EV_PERSIST, deliver, workers);
    REQUIRE(workers->wake && event_add(workers->wake, NULL) == 0);
    return workers;
}

struct workers *workers_create(struct event_base *events)
{
    struct workers *workers = try_create(events);
    REQUIRE(workers);
    return workers;
}

struct workers *workers_create_at_most(struct event_base *events, unsigned threads)
{
    REQUIRE(threads <= WORKER_THREADS_MAX);
    struct workers *workers = workers_create(events);
    workers->threads_max = threads;
    return workers;
}

void workers_destroy(struct workers *workers)
{
    struct timespec until;
    clock_gettime(CLOCK_MONOTONIC, &until);
    until.tv_sec += GRACE_SECONDS;
    pthread_mutex_lock(&workers->lock);
    while (workers->unfinished &&
           pthread_cond_clockwait(&workers->idle, &workers->lock, CLOCK_MONOTONIC, &until) == 0) {
    }
    bool stuck = workers->unfinished > 0;
    workers->stopping = true;
    pthread_cond_broadcast(&workers->more);
    pthread_mutex_unlock(&workers->lock);
    event_free(workers->wake);
    if (stuck)
        return;
    for (unsigned i = 0; i < workers->thread_count; i++)
        pthread_join(workers->threads[i], NULL);
    deliver(workers->wake_fd, EV_READ, workers);
    close(workers->wake_fd);
    free(workers);
}

/* Signals are for the loop's thread, and a new thread inherits its creator's mask. */
static void try_add_thread(struct workers *workers)
{
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    if (pthread_create(&workers->threads[workers->thread_count], NULL, thread_main, workers) == 0)
        workers->thread_count++;
    pthread_sigmask(SIG_SETMASK, &before, NULL);
}

void workers_submit(struct workers *workers, struct work *work)
{
    pthread_mutex_lock(&workers->lock);
    list_append(&workers->waiting, &work->link);
    workers->unfinished++;
    bool all_busy = workers->unfinished > workers->thread_count;
    if (all_busy && workers->thread_count < workers->threads_max)
        try_add_thread(workers);
    REQUIRE(workers->thread_count > 0);
    pthread_cond_signal(&workers->more);
    pthread_mutex_unlock(&workers->lock);
}

struct awaited_work {
    struct work work;
    void (*run)(void *), (*abandon)(void *);
    void *argument;
    struct waitq caller;
    bool ended, abandoned;
};

static void call_run(struct work *work)
{
    struct awaited_work *call = CONTAINER_OF(work, struct awaited_work, work);
    call->run(call->argument);
}

static void call_done(struct work *work)
{
    struct awaited_work *call = CONTAINER_OF(work, struct awaited_work, work);
    if (call->abandoned) {
        call->abandon(call->argument);
        free(call);
        return;
    }
    call->ended = true;
    waitq_wake(&call->caller);
}

bool workers_call(struct workers *workers, struct sched *sched, uint64_t timeout, void (*run)(void *),
                  void (*abandon)(void *), void *argument)
{
    struct awaited_work *call = must_alloc(sizeof *call);
    *call = (struct awaited_work){
        .work = {.run = call_run, .done = call_done}, .run = run, .abandon = abandon, .argument = argument};
    waitq_init(&call->caller, sched);
    workers_submit(workers, &call->work);
    waitq_wait_until(&call->caller, timeout == NEVER ? NEVER : sched_now(sched) + timeout);
    if (!call->ended) {
        call->abandoned = true;
        return false;
    }
    free(call);
    return true;
}

static bool can_take_computation(struct workers *workers)
{
    pthread_mutex_lock(&workers->lock);
    if (!workers->thread_count && workers->threads_max)
        try_add_thread(workers);
    bool can = workers->thread_count && workers->unfinished < COMPUTATIONS_PER_THREAD * workers->threads_max;
    pthread_mutex_unlock(&workers->lock);
    return can;
}

void workers_compute(struct workers *workers, struct sched *sched, void (*run)(void *), void *argument)
{
    if (can_take_computation(workers))
        REQUIRE(workers_call(workers, sched, NEVER, run, NULL, argument));
    else
        run(argument);
}

void workers_run_alone(struct event_base *events, struct sched *sched, void (*run)(void *), void *argument)
{
    struct workers *workers = try_create(events);
    if (!workers) {
        run(argument);
        return;
    }
    workers_compute(workers, sched, run, argument);
    workers_destroy(workers);
}
