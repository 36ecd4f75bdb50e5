#!/bin/bash
# Faults that could give wrong bytes from a pool that calls itself healthy.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=tests/e2e/api.sh
source "$ROOT/tests/e2e/api.sh"
# shellcheck source=tests/e2e/superblock.sh
source "$ROOT/tests/e2e/superblock.sh"

test_a_lost_superblock_write_is_healed_by_a_read() {
    serve raid5 3
    lose_a_superblock_write
    expect_equal "$(read_like "$URL" vol.image)" right
    expect_equal "$(member_field tank "$LIAR" '.errors.checksum > 0')" true
}

test_a_lost_superblock_write_never_spoils_the_neighbour_and_a_scrub_heals_it() {
    local member outcomes=
    serve raid5 3
    ctl pool set tank remap=off >/dev/null # so that the superblock stays in its neighbour's row
    lose_a_superblock_write
    stop reod
    mkdir damaged
    cp -a --sparse=always d? reod/pools damaged

    # With a second fault in its row the neighbour cannot be read, and that is what it must say.
    for member in "${DISKS[@]}"; do
        [[ $member != "$LIAR" ]] || continue
        rm "$member"
        start_small_reod
        outcomes+=" $(read_like "$NEXT_URL" next.image)"
        stop reod
        cp -a --sparse=always damaged/d? .
        cp -a damaged/pools reod
    done
    expect_match "$outcomes" '^( right error| error right)$'

    start_small_reod
    expect_whole 1
    expect_pool tank 'any(.jobs[]; .kind == "scrub" and .repaired_bytes == 4096)'
    expect_equal "$(member_field tank "$LIAR" '.errors.checksum > 0')" true
    stop reod
    rm "$LIAR"
    start_small_reod
    expect_equal "$(read_like "$URL" vol.image) $(read_like "$NEXT_URL" next.image)" 'right right'
}

# The pool moves to the gateway "other" without a release, which then writes to d1 alone. The first gateway still
# remembers the pool, and finds only d0.
part_the_halves() {
    serve mirror 2 4M
    qemu-io -f raw -c 'write -P 1 0 128k' "$URL"
    stop reod
    other start_reod --cache 32M
    other ctl pool import tank "${DISKS[@]}"
    stop other
    mkdir away
    mv d0 away
    other start_reod --cache 32M
    wait_for other pool_is tank '.state == "degraded"'
    OTHER_URL=$(other query .url volume show tank/vol)
    qemu-io -f raw -c 'write -P 2 0 4k' "$OTHER_URL"
    stop other
    mv d1 away
    mv away/d0 .
    start_reod --cache 32M
    wait_for pool_is tank 'all(.problems[]; .text | test("being opened") | not)'
}

test_an_earlier_owner_does_not_open_one_half_of_a_mirror_unless_forced() {
    part_the_halves
    expect_exit 2 ctl status
    expect_match "$SAID" --force
    stop reod
    mv away/d1 .
    other start_reod --cache 32M
    wait_for other pool_is tank '.state == "healthy"'
    stop other
    rm d1
    other start_reod --cache 32M
    wait_for_lun "$OTHER_URL"
    qemu-io -f raw -c 'read -P 2 0 4k' -c 'read -P 1 4k 124k' "$OTHER_URL"
}

test_halves_that_were_both_written_never_merge_by_themselves() {
    local GATEWAY=reod
    part_the_halves
    ctl pool import tank --force "$T/d0"
    qemu-io -f raw -c 'write -P 3 64k 4k' "$URL"
    stop reod
    mv away/d1 .
    for GATEWAY in other reod; do
        start_reod --cache 32M
        wait_for pool_is tank 'any(.problems[]; .text | test("histories never merge"))'
        expect_pool tank '.state != "healthy" and .verdict != "ok"'
        stop "$GATEWAY"
    done

    # Each half still has its own write.
    mv d1 away
    start_small_reod
    qemu-io -f raw -c 'read -P 1 0 64k' -c 'read -P 3 64k 4k' "$URL"
    stop reod
    mv d0 away
    mv away/d1 .
    other start_reod --cache 32M
    wait_for_lun "$OTHER_URL"
    qemu-io -f raw -c 'read -P 2 0 4k' -c 'read -P 1 4k 124k' "$OTHER_URL"
}

run_tests "$@"
