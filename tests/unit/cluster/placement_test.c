#include "server/cluster/state.h"
#include "tests/unit/unit.h"

#define GATEWAYS 3
#define POOLS 7

struct world {
    struct cluster cluster;
    struct peer gateways[GATEWAYS];
    struct shared_pool pools[POOLS];
    uint64_t now;
};

/* Every gateway is up, and the first owns every pool. */
static void world_init(struct world *world)
{
    *world = (struct world){0};
    list_init(&world->cluster.peers);
    list_init(&world->cluster.pools);
    for (size_t i = 0; i < GATEWAYS; i++) {
        world->gateways[i] = (struct peer){.name = {(char)('a' + i)}, .lease = 1 + i};
        list_append(&world->cluster.peers, &world->gateways[i].link);
    }
    for (size_t i = 0; i < POOLS; i++) {
        world->pools[i] = (struct shared_pool){.cluster = &world->cluster,
                                               .owner = &world->gateways[0],
                                               .record = json_pack("{s[s]}", "members", "reo://node:1/disk")};
        list_append(&world->cluster.pools, &world->pools[i].link);
    }
}

static void world_free(struct world *world)
{
    for (size_t i = 0; i < POOLS; i++)
        json_decref(world->pools[i].record);
    for (size_t i = 0; i < GATEWAYS; i++)
        json_decref(world->gateways[i].features);
}

/* The owner after one round, in which every gateway decides from the same view. */
static struct peer *decide(struct world *world, struct shared_pool *pool)
{
    struct peer *next = pool->owner;
    for (size_t i = 0; i < GATEWAYS; i++) {
        struct peer *self = world->cluster.self = &world->gateways[i], *heir;
        if (pool->owner == self && (heir = placement_heir(pool, world->now)))
            next = heir;
        if (!pool->owner && self->lease && placement_should_claim(pool, world->now)) {
            CU_ASSERT_PTR_NULL(next);
            next = self;
        }
    }
    return next;
}

/* Returns how many times a pool changed hands. */
static unsigned run(struct world *world, unsigned seconds)
{
    unsigned moves = 0;
    for (; seconds; seconds--, world->now += SECOND) {
        struct peer *next[POOLS];
        for (size_t i = 0; i < POOLS; i++)
            next[i] = decide(world, &world->pools[i]);
        for (size_t i = 0; i < POOLS; i++) {
            if (next[i] == world->pools[i].owner)
                continue;
            world->pools[i].owner = next[i];
            world->pools[i].owner_since = world->now;
            moves++;
        }
    }
    return moves;
}

static bool loads_are(const struct world *world, unsigned a, unsigned b, unsigned c)
{
    unsigned loads[GATEWAYS] = {0};
    for (size_t i = 0; i < POOLS; i++)
        if (world->pools[i].owner)
            loads[world->pools[i].owner - world->gateways]++;
    return loads[0] == a && loads[1] == b && loads[2] == c;
}

static void kill_gateway(struct world *world, size_t index)
{
    world->gateways[index].lease = 0;
    for (size_t i = 0; i < POOLS; i++) {
        if (world->pools[i].owner == &world->gateways[index]) {
            world->pools[i].owner = NULL;
            world->pools[i].owner_since = world->now;
        }
    }
}

TEST(pools_spread_with_the_fewest_moves_and_then_stay)
{
    struct world world;
    world_init(&world);
    CU_ASSERT_EQUAL(run(&world, 15), 0);
    CU_ASSERT_EQUAL(run(&world, 3600), 4);
    CU_ASSERT(loads_are(&world, 3, 2, 2));
    world_free(&world);
}

TEST(a_dead_gateways_pools_are_dealt_out_at_once_and_a_flapping_one_gets_none)
{
    struct world world;
    world_init(&world);
    kill_gateway(&world, 0);
    CU_ASSERT_EQUAL(run(&world, 1), POOLS);
    CU_ASSERT(loads_are(&world, 0, 4, 3));
    for (int flap = 0; flap < 20; flap++) {
        world.gateways[0].lease = 9;
        world.gateways[0].up_since = world.now;
        CU_ASSERT_EQUAL(run(&world, 10), 0);
        kill_gateway(&world, 0);
    }
    world_free(&world);
}

TEST(a_drained_gateway_owns_pools_only_as_the_last_one_left)
{
    struct world world;
    world_init(&world);
    world.gateways[0].drained = true;
    kill_gateway(&world, 2);
    CU_ASSERT_EQUAL(run(&world, 100), POOLS);
    CU_ASSERT(loads_are(&world, 0, POOLS, 0));
    kill_gateway(&world, 1);
    CU_ASSERT_EQUAL(run(&world, 100), POOLS);
    CU_ASSERT(loads_are(&world, POOLS, 0, 0));
    world_free(&world);
}

TEST(a_pool_with_local_members_stays_with_its_disks)
{
    struct world world;
    world_init(&world);
    struct shared_pool *pool = &world.pools[POOLS - 1];
    array_add_text(json_object_get(pool->record, "members"), "/dev/disk");
    set_text(pool->record, "gateway", "a");
    pool->owner = NULL;
    run(&world, 3600);
    CU_ASSERT(pool->owner == &world.gateways[0] && loads_are(&world, 3, 2, 2));
    world_free(&world);
}

/* Every pool has two features. The middle gateway knows only the earlier one. */
static void mixed_world_init(struct world *world)
{
    world_init(world);
    for (size_t i = 0; i < POOLS; i++)
        json_object_set_new(world->pools[i].record, "features", json_pack("[ss]", "earlier", "later"));
    for (size_t i = 0; i < GATEWAYS; i++) {
        world->gateways[i].listed = true;
        world->gateways[i].features =
            i == 1 ? json_pack("[s]", "earlier") : json_pack("[ss]", "later", "earlier");
    }
}

TEST(a_gateway_gets_no_pool_whose_features_it_lacks)
{
    struct world world;
    mixed_world_init(&world);
    run(&world, 3600);
    CU_ASSERT(loads_are(&world, 4, 0, 3));
    world.gateways[0].drained = true;
    run(&world, 100);
    CU_ASSERT(loads_are(&world, 0, 0, POOLS));
    world.gateways[0].drained = false;
    kill_gateway(&world, 2);
    world.now += 10 * SECOND; /* past the grace, after which any gateway may claim */
    run(&world, 1);
    CU_ASSERT(loads_are(&world, POOLS, 0, 0));
    world_free(&world);
}

/* Whoever has just let a pool go is the first to see it without an owner, and would win every time. */
TEST(a_gateway_that_cannot_open_a_pool_leaves_it_to_a_drained_one_that_can)
{
    struct world world;
    mixed_world_init(&world);
    struct shared_pool *pool = &world.pools[0];
    struct peer *drained = &world.gateways[0], *unable = &world.gateways[1];
    kill_gateway(&world, 2);
    drained->drained = true;
    pool->owner = NULL;
    world.now += 10 * SECOND;
    CU_ASSERT_PTR_EQUAL(decide(&world, pool), drained);
    pool->owner_since = world.now;
    pool->heir = drained;
    CU_ASSERT_PTR_EQUAL(decide(&world, pool), drained);
    drained->lease = 0;
    world.now += 10 * SECOND;
    CU_ASSERT_PTR_EQUAL(decide(&world, pool), unable);
    world_free(&world);
}

TEST(a_pool_is_taken_from_an_old_owner_only_if_that_has_no_one_to_hand_it_to)
{
    struct world world;
    mixed_world_init(&world);
    struct shared_pool *pool = &world.pools[0];
    world.cluster.self = &world.gateways[0];
    world.gateways[0].drained = true;
    pool->owner = &world.gateways[1];
    CU_ASSERT_FALSE(placement_should_rescue(pool));
    world.gateways[2].drained = true;
    CU_ASSERT_TRUE(placement_should_rescue(pool));
    pool->owner = &world.gateways[2];
    CU_ASSERT_FALSE(placement_should_rescue(pool));
    world_free(&world);
}

TEST(an_old_gateway_stands_in_the_way_of_an_upgrade_until_it_is_down_and_drained)
{
    struct world world;
    mixed_world_init(&world);
    struct peer *old = &world.gateways[1];
    const json_t *wanted = world.gateways[0].features;
    CU_ASSERT_PTR_NULL(peer_too_old(&world.cluster, old->features));
    CU_ASSERT_PTR_EQUAL(peer_too_old(&world.cluster, wanted), old);
    old->drained = true;
    CU_ASSERT_PTR_EQUAL(peer_too_old(&world.cluster, wanted), old);
    old->lease = 0;
    CU_ASSERT_PTR_NULL(peer_too_old(&world.cluster, wanted));
    old->drained = false;
    CU_ASSERT_PTR_EQUAL(peer_too_old(&world.cluster, wanted), old);
    world_free(&world);
}
