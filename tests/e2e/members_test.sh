#!/bin/bash
# What the commands that change members say about room, width and removals.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

said() {
    ctl "$@" 2>&1
}

test_unequal_sizes_are_never_passed_over_in_silence() {
    start_small_reod
    make_disks 3 4G
    local small
    small=$(new_disk small 1G)
    expect_match "$(said pool create tank --code raid5 "${DISKS[@]}" "$small" --dry-run)" \
        'GiB of the members is unused.* --width 3 would give a capacity of'
    expect_match "$(said pool create tank --code raid5 "${DISKS[@]}")" 'tank created'
    expect_pool tank '.unused == null'

    expect_failure 'capacity of pool tank would fall by .* from 7\.. GiB to 1\.. GiB' \
        ctl member replace tank "$T/d0" "$small"
    expect_match "$(said spare add tank "$small")" 'capacity may then fall'
    expect_failure 'would fall by' ctl member replace tank "$T/d0" "$small"
    expect_match "$(said member replace tank "$T/d0" "$small" --force --wait)" 'capacity of tank falls from'
    expect_match "$(said member replace tank "$small" "$(new_disk large 64G)" --wait)" 'unused.* No other width'
    expect_match "$(said member add tank "$(new_disk larger 64G)")" 'unused'
    expect_match "$(ctl pool show tank)" 'GiB of the members is unused'
    expect_pool tank '.width == 3 and .unused.bytes > 100 * 1024 * 1024 * 1024'
}

test_width_and_removals_change_only_when_asked() {
    serve raid5 3 16M
    load --fill "$URL"
    ctl member add tank "$(new_disk d3)" --widen
    ctl pool wait tank --jobs
    ctl member add tank "$(new_disk d4)"
    ctl member add tank "$(new_disk d5)"
    expect_pool tank '.width == 4'

    ctl pool set tank migrate-max=64K
    ctl pool migrate tank --remove "$T/d0"
    expect_pool tank '.width == 4'
    expect_failure "$T/d0 is still being removed" ctl pool migrate tank --remove "$T/d1"
    expect_match "$(said pool migrate tank --remove "$T/d1" --force)" "calls off the removal of $T/d0"

    start_load --rate 300 "$URL"
    ctl pool set tank migrate-max=0
    expect_match "$(ctl pool wait tank --jobs)" 'has no rebuild, scrub, migration or upgrade left'
    expect_pool tank ".width == 4 and (.members | length == 5 and all(.location != \"$T/d1\"))"
    stop_load
}

run_tests "$@"
