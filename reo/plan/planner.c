/*
 * The plan cache.
 *
 * The key holds every field of a request, so a hit is the plan that planning would make again. A plan is
 * never changed once it is made. The cache and each borrower hold one reference, and the last to let go frees
 * it.
 */
#include "reo/base/list.h"
#include "reo/plan/planning.h"

#define BUCKETS 2048
#define CACHE_BYTES (4 * MIB)
#define REQUEST_SETS 7
#define KEY_WORDS_MAX (REQUEST_SETS * PAGE_SET_WORDS + 1)

struct kept_plan {
    struct plan plan;
    struct schedule schedule;
    struct list age;
    size_t bytes;
    struct kept_plan *next; /* in its bucket */
    unsigned bucket, references;
    bool used; /* since eviction last passed it */
    uint64_t key[];
};

struct planner {
    const struct code *code;
    const struct xor_kernel *kernel;
    unsigned words;
    size_t bytes;
    struct list by_age;
    struct kept_plan *buckets[BUCKETS];
};

struct planner *planner_create_with(const struct code *code, const struct xor_kernel *kernel)
{
    struct planner *planner = must_alloc(sizeof(*planner));
    planner->code = code;
    planner->kernel = kernel;
    planner->words = divide_up(code->pages, 64);
    list_init(&planner->by_age);
    return planner;
}

struct planner *planner_create(const struct code *code)
{
    return planner_create_with(code, xor_kernel(0));
}

void plan_release(const struct plan *plan)
{
    if (!plan)
        return;
    struct kept_plan *entry = CONTAINER_OF(plan, struct kept_plan, plan);
    REQUIRE(entry->references > 0);
    if (--entry->references)
        return;
    schedule_free(&entry->schedule);
    free(entry);
}

void planner_destroy(struct planner *planner)
{
    if (!planner)
        return;
    for (struct list *node; (node = list_pop(&planner->by_age));)
        plan_release(&CONTAINER_OF(node, struct kept_plan, age)->plan);
    free(planner);
}

void plan_run(const struct plan *plan, uint8_t *const *old_pages, uint8_t *const *new_pages)
{
    const struct schedule *schedule = &CONTAINER_OF(plan, const struct kept_plan, plan)->schedule;
    if (schedule->program.step_count)
        schedule_run(schedule, old_pages, new_pages);
}

static void normalize(const struct code *code, struct plan_request *request)
{
    struct page_set all = page_set_below(code->pages);
    page_set_keep(&request->faulty, &all);
    page_set_keep(&request->blank, &all);
    page_set_keep(&request->cached, &all);
    page_set_keep(&request->want, &all);
    page_set_keep(&request->dirty, &all);
    REQUIRE(!page_set_meets(&request->dirty, &code->parity));
    /* A cached page is an input, so it must not be filled in even if it is blank too. */
    struct page_set at_hand = request->blank;
    page_set_keep(&at_hand, &request->cached);
    page_set_subtract(&request->want, &at_hand);
    page_set_subtract(&request->cached, &request->blank);
    page_set_subtract(&request->faulty, &request->blank);
    page_set_subtract(&request->faulty, &request->cached);
}

static struct kept_plan *make_entry(const struct planner *planner, const struct plan_request *request,
                                    const struct page_set *computed, size_t key_bytes)
{
    struct kept_plan *entry = must_alloc(sizeof(*entry) + key_bytes);
    struct planning planning = {
        .code = planner->code, .words = planner->words, .request = *request, .plan = &entry->plan};
    normalize(planner->code, &planning.request);
    choose_strategy(&planning, computed);
    bool possible = compile_plan(&planning, planner->kernel, &entry->schedule);
    free(planning.support);
    if (!possible) {
        free(entry);
        return NULL;
    }
    entry->plan.element_xors = entry->schedule.xors;
    entry->bytes = sizeof(*entry) + key_bytes + entry->schedule.memory_bytes;
    entry->references = 1;
    return entry;
}

const struct plan *planner_plan_strategy(struct planner *planner, const struct plan_request *request,
                                         const struct page_set *computed)
{
    struct kept_plan *entry = make_entry(planner, request, computed, 0);
    return entry ? &entry->plan : NULL;
}

/* Oldest first, with a second chance for plans that were used, so that a hit moves nothing. */
static void evict(struct planner *planner)
{
    while (planner->bytes > CACHE_BYTES) {
        struct kept_plan *entry = CONTAINER_OF(list_pop(&planner->by_age), struct kept_plan, age);
        if (entry->used) {
            entry->used = false;
            list_append(&planner->by_age, &entry->age);
            continue;
        }
        struct kept_plan **link = &planner->buckets[entry->bucket];
        while (*link != entry)
            link = &(*link)->next;
        *link = entry->next;
        planner->bytes -= entry->bytes;
        plan_release(&entry->plan);
    }
}

static const struct plan *plan_and_keep(struct planner *planner, const struct plan_request *request,
                                        const uint64_t *key, size_t key_words, unsigned bucket)
{
    struct kept_plan *entry = make_entry(planner, request, NULL, key_words * sizeof(*key));
    if (!entry)
        return NULL;
    evict(planner);
    planner->bytes += entry->bytes;
    memcpy(entry->key, key, key_words * sizeof(*key));
    entry->references++;
    entry->bucket = bucket;
    entry->next = planner->buckets[bucket];
    planner->buckets[bucket] = entry;
    list_append(&planner->by_age, &entry->age);
    return &entry->plan;
}

const struct plan *planner_plan(struct planner *planner, const struct plan_request *request)
{
    const struct page_set *sets[REQUEST_SETS] = {&request->faulty, &request->blank, &request->cached,
                                                 &request->want,   &request->dirty, &request->renew,
                                                 &request->skip};
    uint64_t key[KEY_WORDS_MAX];
    key[0] = (uint64_t)request->optimizer << 8 | request->objective;
    uint64_t hash = key[0];
    size_t length = 1;
    for (unsigned w = 0; w < planner->words; w++) {
#pragma GCC unroll 7
        for (unsigned i = 0; i < REQUEST_SETS; i++) {
            key[length++] = sets[i]->word[w];
            hash = (hash << 9 | hash >> 55) + sets[i]->word[w] * UINT64_C(0x9e3779b97f4a7c15);
        }
    }
    unsigned bucket = mix_u64(hash) % BUCKETS;
    for (struct kept_plan *entry = planner->buckets[bucket]; entry; entry = entry->next) {
        uint64_t difference = 0;
        for (size_t i = 0; i < length; i++)
            difference |= entry->key[i] ^ key[i];
        if (!difference) {
            entry->used = true;
            entry->references++;
            return &entry->plan;
        }
    }
    return plan_and_keep(planner, request, key, length, bucket);
}

void plan_neighbourhood(const uint32_t *rows, size_t count, size_t victim, unsigned window, size_t *first,
                        size_t *end)
{
    REQUIRE(victim < count);
    *first = victim;
    *end = victim + 1;
    while (*first > 0 && rows[victim] - rows[*first - 1] <= window)
        --*first;
    while (*end < count && rows[*end] - rows[victim] <= window)
        ++*end;
}
