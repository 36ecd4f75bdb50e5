/* How often each rare path was taken. Workers are forks, so a string literal has one address in all of them.
 */
#include "tests/sim/world.h"

#include <stdio.h>
#include <sys/mman.h>

#define PATHS_MAX 512

struct path {
    const char *name;
    uint64_t count;
};

static struct {
    struct path paths[PATHS_MAX];
    bool migrated[FAMILIES][FAMILIES];
} * tally;

/* A run that misses one of these has stopped testing something. */
static const char *const expected[] = {
    "sim: unsynced writes lost",
    "sim: crash during recovery",
    "sim: catalogue change interrupted",
    "sim: old image restored",
    "sim: write by a fenced owner",
    "sim: write in another history",
    "sim: two histories refused",
    "sim: member left behind is back",
    "sim: other history inserted",
    "sim: other history as a replacement",
    "sim: writes given up",
    "sim: earlier owner refused",
    "sim: power cut aimed at a straggler",
    "sim: power cut aimed at a sync",
    "sim: power cut aimed at a promise",
    "sim: cut again after recovery",
    "sim: cut while the log is reused",
    "sim: survives held to as it rises",
    "sim: cut while a member is checked in full",
    "sim: cut while bands are reused",
    "sim: cut while images are reused",
    "sim: cut while a member catches up",
    "sim: cut while the layout changes",
    "sim: cut while the pool fills",
    "sim: pool inside a volume",
    "sim: colliding data in the released format",
    "sim: upgrade begun without a member",
    "sim: crash while the pool is upgraded",
    "sim: upgrade resumed",
    "sim: upgrade finished",
    "sim: encrypted pool opened",
    "sim: rekey",
    "sim: crash during a rekey",
    "sim: damaged log refused",
    "sim: damaged log opened by force",
    "sim: deletion given up",
    "end of the log unreadable",
    "gap in the log passed",
    "strips torn",
    "torn strips mended",
    "strips missed",
    "partial parity yields",
    "sim: computed on another thread",
    "sim: pool full",
    "sim: read of lost data",
    "sim: all space returned",
    "sim: periodic snapshot read",
    "periodic snapshot expired",
    "inherited chunk freed",
    "sim: maps audited",
    "sim: cut while gaps are reused",
    "gaps filled",
    "band cleaned",
    "pages packed",
    "folded anew",
    "folded in place",
    "entries merged",
    "line merged",
    "entry changes class",
    "shared base changes class",
    "chunk promoted",
    "chunk demoted",
    "page parked",
    "parked page loaded",
    "class_delete",
    "pool_migrate of a class",
    "draft on its replica's line",
    "draft removed",
    "sim: resumed stream received",
    "sim: deletion of a held snapshot refused",
    "snapshots_delete",
    "sim: reserved volume written in a full pool",
    "room kept for a reservation",
    "own pages counted",
    "sim: spoiled stream refused",
    "sim: writable volume received into",
    "sim: strong volume served beside an unavailable class",
    "add-diagonal",
    "drop-diagonal",
    "extent filled",
    "extent in doubt",
    "snapshot_rollback",
    "snapshot_clone",
    "snapshot_diff",
    "member_replace",
    "member_grow",
    "pool_trim",
    "slab discarded",
    "bands discarded",
    "discard cut short",
    "member_attach",
    "member replaced in place",
    "replacement interrupted",
    "replacement resumed",
    "column turned back",
    "slow member set aside",
    "full member set aside",
    "member recalled",
    "members full",
    "sim: write refused by full drives",
};

void tally_init(void)
{
    tally = mmap(NULL, sizeof *tally, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    REQUIRE(tally != MAP_FAILED);
}

void reached(const char *path)
{
    size_t first = mix_u64((uintptr_t)path);
    for (size_t i = 0; i < PATHS_MAX; i++) {
        struct path *slot = &tally->paths[(first + i) % PATHS_MAX];
        const char *owner = __sync_val_compare_and_swap(&slot->name, NULL, path);
        if (!owner || owner == path) {
            __sync_fetch_and_add(&slot->count, 1);
            return;
        }
    }
    REQUIRE(!"too many paths");
}

void reached_migration(unsigned from_family, unsigned to_family)
{
    tally->migrated[from_family][to_family] = true;
}

static uint64_t count_of(const char *name)
{
    uint64_t count = 0;
    for (const struct path *path = tally->paths; path < tally->paths + PATHS_MAX; path++)
        count += path->name && !strcmp(path->name, name) ? path->count : 0;
    return count;
}

void tally_print(void)
{
    for (const char *last = "", *next; last; last = next) {
        next = NULL;
        for (const struct path *path = tally->paths; path < tally->paths + PATHS_MAX; path++)
            if (path->name && strcmp(path->name, last) > 0 && (!next || strcmp(path->name, next) < 0))
                next = path->name;
        if (next)
            printf("%10" PRIu64 "  %s\n", count_of(next), next);
    }
    unsigned pairs = 0;
    for (unsigned i = 0; i < FAMILIES * FAMILIES; i++)
        pairs += tally->migrated[i / FAMILIES][i % FAMILIES];
    printf("%10u  of %u pairs of code families migrated\n", pairs, FAMILIES * FAMILIES);
}

bool tally_complete(void)
{
    unsigned missing = 0;
    for (size_t i = 0; i < COUNT_OF(expected); i++) {
        if (!count_of(expected[i])) {
            printf("never reached: %s\n", expected[i]);
            missing++;
        }
    }
    for (unsigned i = 0; i < FAMILIES * FAMILIES; i++) {
        if (!tally->migrated[i / FAMILIES][i % FAMILIES]) {
            printf("never migrated: %s to %s\n", family_name(i / FAMILIES), family_name(i % FAMILIES));
            missing++;
        }
    }
    return !missing;
}
