/* A fiber is entered once with setcontext and from then on with _longjmp, which makes no system call. */
#undef _FORTIFY_SOURCE /* its longjmp refuses to change stacks */
#include "reo/base/fiber.h"

#include <setjmp.h>
#include <sys/mman.h>
#include <ucontext.h>

#if defined(__has_feature)
#if __has_feature(address_sanitizer)
#define __SANITIZE_ADDRESS__ 1
#endif
#endif
#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/common_interface_defs.h>
#else
#define __sanitizer_start_switch_fiber(fake, bottom, size) ((void)(fake), (void)(bottom), (void)(size))
#define __sanitizer_finish_switch_fiber(fake, bottom, size) ((void)(fake), (void)(bottom), (void)(size))
#endif

#define GUARD_BYTES (64 * KIB) /* larger than our frames, so that an overflow faults */
#define STACK_BYTES (GUARD_BYTES + 256 * KIB)
#define STEPS_PER_TURN 512
#define IDLE_FIBERS_MAX 1024
#define EACH_FIBERS_MAX 64
#define EACH_CROWDED_AT 2048 /* fibers of all kinds */

struct fiber {
    struct list link;  /* ready, yielded, idle, or in a waitq */
    struct list timer; /* in sched->timers while it has a deadline */
    uint64_t deadline;
    bool timed_out, started;
    void (*run)(void *);
    void *argument;
    struct group *group;
    struct held_locks locks;
    uint8_t *stack;
    jmp_buf context;
};

struct sched {
    uint64_t (*clock)(void *);
    void (*kick)(void *);
    void *context;
    struct list ready, yielded, idle, timers; /* timers: soonest first */
    size_t count, idle_count;
    struct fiber *current;
    bool running, waits_forbidden;
    jmp_buf home;
    const void *home_stack;
    size_t home_stack_bytes;
};

struct sched *sched_create(uint64_t (*clock)(void *), void (*kick)(void *), void *context)
{
    struct sched *sched = must_alloc(sizeof *sched);
    sched->clock = clock;
    sched->kick = kick;
    sched->context = context;
    list_init(&sched->ready);
    list_init(&sched->yielded);
    list_init(&sched->idle);
    list_init(&sched->timers);
    return sched;
}

static void fiber_free(struct fiber *fiber)
{
    munmap(fiber->stack, STACK_BYTES);
    free(fiber);
}

void sched_destroy(struct sched *sched)
{
    REQUIRE(sched->count == 0);
    for (struct list *node; (node = list_pop(&sched->idle));)
        fiber_free(CONTAINER_OF(node, struct fiber, link));
    free(sched);
}

uint64_t sched_now(const struct sched *sched)
{
    return sched->clock(sched->context);
}

size_t sched_fiber_count(const struct sched *sched)
{
    return sched->count;
}

void sched_forbid_waits(struct sched *sched)
{
    REQUIRE(!sched->waits_forbidden);
    sched->waits_forbidden = true;
}

void sched_allow_waits(struct sched *sched)
{
    sched->waits_forbidden = false;
}

bool fiber_may_wait(const struct sched *sched)
{
    return sched->current && !sched->waits_forbidden;
}

struct held_locks *fiber_held_locks(const struct sched *sched)
{
    REQUIRE(sched->current);
    return &sched->current->locks;
}

static void suspend(struct sched *sched)
{
    void *fake_stack = NULL;
    REQUIRE(fiber_may_wait(sched));
    if (!_setjmp(sched->current->context)) {
        __sanitizer_start_switch_fiber(&fake_stack, sched->home_stack, sched->home_stack_bytes);
        _longjmp(sched->home, 1);
    }
    __sanitizer_finish_switch_fiber(fake_stack, &sched->home_stack, &sched->home_stack_bytes);
}

/* makecontext passes only ints, so the pointer comes in halves. */
static void fiber_main(unsigned high, unsigned low)
{
    struct sched *sched = (struct sched *)(uintptr_t)((uint64_t)high << 32 | low);
    struct fiber *fiber = sched->current;
    __sanitizer_finish_switch_fiber(NULL, &sched->home_stack, &sched->home_stack_bytes);
    for (;;) {
        fiber->run(fiber->argument);
        REQUIRE(!fiber->locks.ranks);
        fiber->locks.borrowed_ranks = 0;
        if (fiber->group)
            group_done(fiber->group);
        fiber->run = NULL;
        suspend(sched);
    }
}

/* It never returns, so the sanitizer would never clear the marks around its locals. */
__attribute__((no_sanitize_address, noinline)) static void start(struct sched *sched, struct fiber *fiber)
{
    ucontext_t context;
    REQUIRE(getcontext(&context) == 0);
    context.uc_stack.ss_sp = fiber->stack;
    context.uc_stack.ss_size = STACK_BYTES;
    context.uc_link = NULL;
    uint64_t address = (uintptr_t)sched;
    makecontext(&context, (void (*)(void))fiber_main, 2, (unsigned)(address >> 32), (unsigned)address);
    fiber->started = true;
    setcontext(&context);
    REQUIRE(!"setcontext returned");
}

static void resume(struct sched *sched, struct fiber *fiber)
{
    void *fake_stack = NULL;
    sched->current = fiber;
    if (!_setjmp(sched->home)) {
        __sanitizer_start_switch_fiber(&fake_stack, fiber->stack, STACK_BYTES);
        if (fiber->started)
            _longjmp(fiber->context, 1);
        start(sched, fiber);
    }
    __sanitizer_finish_switch_fiber(fake_stack, NULL, NULL);
    sched->current = NULL;
}

static void retire(struct sched *sched, struct fiber *fiber)
{
    sched->count--;
    if (sched->idle_count == IDLE_FIBERS_MAX) {
        fiber_free(fiber);
        return;
    }
    sched->idle_count++;
    list_append(sched->idle.next, &fiber->link); /* in front: its stack is warm */
}

static void make_ready(struct sched *sched, struct fiber *fiber)
{
    bool first = list_empty(&sched->ready);
    list_remove(&fiber->link);
    list_remove(&fiber->timer);
    list_append(&sched->ready, &fiber->link);
    if (first && !sched->running && sched->kick)
        sched->kick(sched->context);
}

static struct fiber *soonest(const struct sched *sched)
{
    return list_empty(&sched->timers) ? NULL : CONTAINER_OF(sched->timers.next, struct fiber, timer);
}

uint64_t sched_run(struct sched *sched)
{
    REQUIRE(!sched->running);
    sched->running = true;
    LIST_EACH (struct fiber, fiber, &sched->yielded, link)
        make_ready(sched, fiber);
    uint64_t now = sched_now(sched);
    for (struct fiber *due; (due = soonest(sched)) && due->deadline <= now;) {
        due->timed_out = true;
        make_ready(sched, due);
    }
    for (int step = 0; step < STEPS_PER_TURN && !list_empty(&sched->ready); step++) {
        struct fiber *fiber = CONTAINER_OF(list_pop(&sched->ready), struct fiber, link);
        resume(sched, fiber);
        if (!fiber->run)
            retire(sched, fiber);
    }
    sched->running = false;
    if (!list_empty(&sched->ready) || !list_empty(&sched->yielded))
        return 0;
    return soonest(sched) ? soonest(sched)->deadline : NEVER;
}

static struct fiber *fiber_create(void)
{
    struct fiber *fiber = must_alloc(sizeof *fiber);
    fiber->stack =
        mmap(NULL, STACK_BYTES, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_STACK, -1, 0);
    REQUIRE(fiber->stack != MAP_FAILED);
    REQUIRE(mprotect(fiber->stack, GUARD_BYTES, PROT_NONE) == 0);
    list_init(&fiber->link);
    list_init(&fiber->timer);
    return fiber;
}

static void spawn(struct sched *sched, struct group *group, void (*run)(void *), void *argument)
{
    struct list *idle = list_pop(&sched->idle);
    struct fiber *fiber = idle ? CONTAINER_OF(idle, struct fiber, link) : fiber_create();
    sched->idle_count -= idle != NULL;
    sched->count++;
    fiber->run = run;
    fiber->argument = argument;
    fiber->group = group;
    make_ready(sched, fiber);
}

void fiber_spawn(struct sched *sched, void (*run)(void *), void *argument)
{
    spawn(sched, NULL, run, argument);
}

void fiber_sleep(struct sched *sched, uint64_t duration)
{
    struct waitq nobody;
    waitq_init(&nobody, sched);
    waitq_wait_until(&nobody, sched_now(sched) + duration);
}

void fiber_yield(struct sched *sched)
{
    REQUIRE(sched->current);
    list_append(&sched->yielded, &sched->current->link);
    suspend(sched);
}

void waitq_init(struct waitq *queue, struct sched *sched)
{
    queue->sched = sched;
    list_init(&queue->fibers);
}

bool waitq_wait_until(struct waitq *queue, uint64_t deadline)
{
    struct sched *sched = queue->sched;
    struct fiber *fiber = sched->current;
    REQUIRE(fiber);
    list_append(&queue->fibers, &fiber->link);
    fiber->timed_out = false;
    if (deadline != NEVER) {
        struct list *before = sched->timers.prev;
        while (before != &sched->timers && CONTAINER_OF(before, struct fiber, timer)->deadline > deadline)
            before = before->prev;
        fiber->deadline = deadline;
        list_append(before->next, &fiber->timer);
    }
    suspend(sched);
    return !fiber->timed_out;
}

void waitq_wait(struct waitq *queue)
{
    waitq_wait_until(queue, NEVER);
}

void waitq_wake(struct waitq *queue)
{
    while (!list_empty(&queue->fibers))
        make_ready(queue->sched, CONTAINER_OF(queue->fibers.next, struct fiber, link));
}

void group_init(struct group *group, struct sched *sched)
{
    waitq_init(&group->idle, sched);
    group->pending = 0;
}

void group_add(struct group *group)
{
    group->pending++;
}

void group_done(struct group *group)
{
    REQUIRE(group->pending > 0);
    if (--group->pending == 0)
        waitq_wake(&group->idle);
}

void group_spawn(struct group *group, void (*run)(void *), void *argument)
{
    group_add(group);
    spawn(group->idle.sched, group, run, argument);
}

void group_wait(struct group *group)
{
    REQUIRE(!group->idle.sched->waits_forbidden);
    while (group->pending)
        waitq_wait(&group->idle);
}

struct each {
    int (*run)(void *, size_t);
    void *argument;
    size_t next, count;
    struct group helpers;
    uint32_t lock_ranks; /* of the caller, who waits for the helpers while it holds those */
    int status;
};

static void each_help(void *argument);

/* Its helper gets a turn only once it waits, and then finds whatever is left. */
static void each_run(struct each *each)
{
    bool enough_left = !each->status && each->next + 1 < each->count;
    bool crowded =
        each->helpers.pending >= EACH_FIBERS_MAX || each->helpers.idle.sched->count >= EACH_CROWDED_AT;
    if (enough_left && !crowded)
        group_spawn(&each->helpers, each_help, each);
    while (each->next < each->count && !each->status) {
        int status = each->run(each->argument, each->next++);
        each->status = each->status ? each->status : status;
    }
}

static void each_help(void *argument)
{
    struct each *each = argument;
    fiber_held_locks(each->helpers.idle.sched)->borrowed_ranks = each->lock_ranks;
    each_run(each);
}

int fibers_each(struct sched *sched, size_t count, int (*run)(void *, size_t), void *argument)
{
    const struct held_locks *held = fiber_held_locks(sched);
    struct each each = {run, argument, .count = count, .lock_ranks = held->ranks | held->borrowed_ranks};
    group_init(&each.helpers, sched);
    each_run(&each);
    group_wait(&each.helpers);
    return each.status;
}
