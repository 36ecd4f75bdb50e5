#!/bin/bash
# The last release takes over a pool of its format in the midst of this one's changes of members.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/../e2e/lib.sh"
# shellcheck source=tests/compat/lib.sh
source "$ROOT/tests/compat/lib.sh"
need_released_programs

test_it_gives_the_data_of_a_lost_replacement_back_to_the_old_member() {
    released serve raid5 3 32M
    load --fill "$URL"
    restart_reod
    ctl pool set tank rebuild-max=8M
    ctl member replace tank "$T/d0" "$(new_disk d3)"
    wait_for job_passed rebuild 30
    ctl pool set tank rebuild-max=64K
    ctl member pull tank "$T/d3"
    wait_for pool_is tank "any(.members[]; .replaces == \"$T/d3\")"
    crash reod
    released start_small_reod
    released ctl pool set tank rebuild-max=0
    released expect_whole 1
    expect_pool tank '.members | length == 3'
    released expect_data_without d1 d3
}

test_it_opens_a_pool_that_was_trimmed_and_has_grown() {
    released serve raid5 3 8M
    load --fill "$URL"
    restart_reod
    truncate -s 300M d0
    ctl member grow tank d0
    ctl pool trim tank --wait
    ctl pool trim tank
    crash reod
    released start_small_reod
    released expect_whole 1
    load "$URL"
}

run_tests "$@"
