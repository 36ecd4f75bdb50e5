/* iops-max and bandwidth-max, on the simulator's clock. */
#include "tests/unit/scsi/host.h"

static struct setting wanted;

static void set_wanted(struct rig *own)
{
    MUST(volume_set(volume_find(own->pool, "first"), &wanted, 1, NULL) == 0);
}

static void set_limit(const char *key, const char *value)
{
    wanted = (struct setting){key, value};
    rig_run(rig, set_wanted);
}

/* By two initiators, `depth` at a time. Gives the seconds that it takes. */
static double write_many(unsigned count, unsigned depth, uint32_t bytes)
{
    struct background *writes = must_alloc(depth * sizeof *writes);
    uint64_t began = sched_now(sim_sched(rig->sim));
    for (unsigned i = 0; i < count + depth; i++) {
        if (i >= depth) {
            finish_background(&writes[i % depth]);
            GOOD(outcome_of(&writes[i % depth].command));
        }
        sender = i % 2 ? &alice : &bob;
        if (i < count)
            start_background(&writes[i % depth], cdb16(0x8a, 0, 0, bytes / SECTOR_BYTES), data, bytes);
    }
    free(writes);
    return (double)(sched_now(sim_sched(rig->sim)) - began) / SECOND;
}

static bool is_near(double seconds, double expected)
{
    return seconds > 0.97 * expected && seconds < 1.03 * expected;
}

TEST(limits_bind_at_any_depth_and_over_all_initiators)
{
    begin(16 * MIB, 512);
    set_limit("iops-max", "100");
    CU_ASSERT(is_near(write_many(500, 1, PAGE_BYTES), 5));
    CU_ASSERT(is_near(write_many(500, 64, PAGE_BYTES), 5));
    set_limit("bandwidth-max", "2M");
    CU_ASSERT(is_near(write_many(500, 8, PAGE_BYTES), 5));
    CU_ASSERT(is_near(write_many(40, 8, 256 * KIB), 5));
    set_limit("iops-max", "0");
    set_limit("bandwidth-max", "off");
    CU_ASSERT(write_many(500, 8, PAGE_BYTES) < 2);
}

TEST(a_limit_gives_way_before_an_initiator_would_give_up)
{
    begin(16 * MIB, 512);
    set_limit("iops-max", "1");
    double seconds = write_many(64, 64, PAGE_BYTES);
    CU_ASSERT(seconds > 10 && seconds < (double)BLOCK_HOLD_MAX / SECOND);
}
