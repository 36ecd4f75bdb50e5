/* The metadata map against a plain array, through checkpoints and crashes, with a cache of a few pages. */
#include "backend/sim_disk.h"
#include "reo/jobs.h"
#include "reo/pool/state.h"
#include "reo/store/tree/state.h"
#include "tests/unit/unit.h"

#define KEYS 20000
#define TEST_KIND ((enum key_kind)200)

struct trial {
    struct sim *sim;
    struct sim_disk *disks[2];
    struct pool_host host;
    struct pool *pool;
    uint16_t lengths[KEYS]; /* plus one; 0 for none */
    uint8_t fills[KEYS];
    unsigned deepest;
};

static struct key key_of(uint64_t index)
{
    return key_make(TEST_KIND, index / 5000, index % 5000 / 7, index);
}

static void change(struct trial *trial, uint64_t index, bool put)
{
    struct store *store = &trial->pool->store;
    MUST(store_wait_for_room(store, NEVER) == 0);
    size_t length = sim_below(trial->sim, sim_below(trial->sim, 20) ? 60 : VALUE_BYTES_MAX + 1);
    struct value value;
    trial->lengths[index] = put ? (uint16_t)(length + 1) : 0;
    trial->fills[index] = (uint8_t)sim_random(trial->sim);
    memset(value.bytes, trial->fills[index], length);
    struct txn *txn = txn_begin(store);
    if (put)
        txn_put(txn, key_of(index), &(struct encoder){.bytes = value.bytes, .size = length, .used = length});
    else
        txn_delete(txn, key_of(index));
    txn_commit(txn);
}

static void compare(struct trial *trial)
{
    struct key key = key_of(0), last = key_of(KEYS);
    struct value value;
    for (uint64_t index = 0; index < KEYS; index++) {
        if (!trial->lengths[index])
            continue;
        MUST(tree_seek(trial->pool->store.tree, &key, last, &value) == 0);
        MUST(key_compare(key, key_of(index)) == 0 && value.length == trial->lengths[index] - 1u);
        MUST(value.length == 0 ||
             (value.bytes[0] == trial->fills[index] && value.bytes[value.length - 1] == trial->fills[index]));
        key = key_after(key);
    }
    MUST(tree_seek(trial->pool->store.tree, &key, last, &value) == ENOENT);
    trial->deepest = (unsigned)max_u64(trial->deepest, trial->pool->store.tree->root_level);
}

static void open_both(struct trial *trial)
{
    struct member *members[] = {sim_disk_open(trial->disks[0]), sim_disk_open(trial->disks[1])};
    MUST(pool_open(&trial->host, members, 2, &(struct pool_open_options){0}, &trial->pool, NULL) == 0);
}

static void crash_and_open(struct trial *trial)
{
    MUST(store_sync(&trial->pool->store) == 0);
    pool_stop(trial->pool);
    sim_disk_cut_power(trial->disks[0]);
    sim_disk_cut_power(trial->disks[1]);
    pool_close(trial->pool, POOL_ABANDON, NULL);
    open_both(trial);
}

static uint64_t pages_in_use(const struct store *store)
{
    uint64_t pages = 0;
    for (size_t i = 0; i < tree_section(store->tree)->extents.count; i++)
        pages +=
            store->format->slab_bytes / PAGE_BYTES - 2 - tree_section(store->tree)->extents.at[i].free_pages;
    return pages;
}

/* A copy that missed changes, and then one that is new, must each end up able to stand alone. */
static void check_mirroring(struct trial *trial, bool replace)
{
    uint64_t job;
    MUST(member_pull(trial->pool, 1, false, NULL) == 0);
    for (unsigned i = 0; i < 300; i++)
        change(trial, sim_below(trial->sim, KEYS), true);
    MUST(checkpoint_wait(&trial->pool->store) == 0);
    if (replace)
        trial->disks[1] = sim_disk_create(trial->sim, "c", 64 * MIB);
    struct member *member = sim_disk_open(trial->disks[1]);
    MUST((replace ? member_replace(trial->pool, 1, member, false, &job, NULL)
                  : member_attach(trial->pool, member, true, -1, NULL)) == 0);
    while (!pool_settled(trial->pool))
        fiber_sleep(sim_sched(trial->sim), SECOND);
    uint64_t generation = labels_generation(trial->pool->store.members);
    MUST(pool_close(trial->pool, POOL_CLOSE, NULL) == 0);
    member = sim_disk_open(trial->disks[1]);
    MUST(pool_open(&trial->host, &member, 1,
                   &(struct pool_open_options){.known_generation = generation, .read_only = true},
                   &trial->pool, NULL) == 0);
    compare(trial);
    MUST(pool_close(trial->pool, POOL_CLOSE, NULL) == 0);
    open_both(trial);
}

static void run_trial(void *argument)
{
    struct trial *trial = argument;
    struct code *code;
    struct member *members[] = {sim_disk_open(trial->disks[0]), sim_disk_open(trial->disks[1])};
    MUST(code_builtin("mirror", 2, ROTATE_DEFAULT, &code, NULL) == 0);
    struct pool_spec spec = {"tree",          code, .members = members, .member_count = 2, .slab_bytes = MIB,
                             .log_bytes = MIB};
    MUST(pool_create(&trial->host, &spec, &trial->pool, NULL) == 0);
    code_free(code);
    for (unsigned round = 0; round < 24; round++) {
        uint64_t first = sim_below(trial->sim, KEYS),
                 run = round % 3 ? 0 : sim_below(trial->sim, KEYS - first);
        for (uint64_t i = 0; i < run; i++)
            change(trial, first + i, round % 4 != 1);
        for (unsigned i = 0; i < 2000; i++)
            change(trial, sim_below(trial->sim, KEYS), sim_below(trial->sim, 24) >= round);
        if (round % 5 == 4)
            crash_and_open(trial);
        if (round == 7 || round == 11)
            check_mirroring(trial, round == 11);
        compare(trial);
    }
    for (uint64_t index = 0; index < KEYS; index++)
        change(trial, index, false);
    MUST(checkpoint_wait(&trial->pool->store) == 0);
    compare(trial);
    CU_ASSERT(trial->deepest >= 2 && trial->pool->store.tree->root_level <= 1 &&
              pages_in_use(&trial->pool->store) <= 4);
    MUST(pool_close(trial->pool, POOL_CLOSE, NULL) == 0);
}

TEST(the_tree_grows_and_shrinks_with_every_key_right_and_no_page_leaked)
{
    for (uint64_t seed = 1; seed <= 6; seed++) {
        struct trial *trial = must_alloc(sizeof *trial);
        trial->sim = sim_create(seed);
        trial->host = sim_host(trial->sim);
        trial->host.cache_bytes = seed % 2 ? 256 * KIB : 32 * KIB;
        trial->disks[0] = sim_disk_create(trial->sim, "a", 64 * MIB);
        trial->disks[1] = sim_disk_create(trial->sim, "b", 64 * MIB);
        MUST(sim_run(trial->sim, run_trial, trial));
        sim_destroy(trial->sim);
        free(trial);
    }
}
