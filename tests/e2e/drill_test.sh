#!/bin/bash
# reo-drill.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

drill() {
    reo-drill --size 64M --seconds 1 "$@"
}

expect_no_trace() {
    wait_for ctl status tank
    expect_json "$(ctl --json volume list)" '[.items[].name] == ["vol"]'
    expect_json "$(ctl --json target list)" '.items | length == 1'
}

test_all_three_lose_nothing() {
    serve rdp 6 16M
    load --fill "$URL"
    ctl pool set tank drills=on
    drill --json --members 2 tank >report
    expect_json "$(cat report)" '.passed and [.drills[].drill] == ["pull", "corrupt", "delay"]
        and all(.drills[]; .lost_bytes == 0 and .errors == 0 and .recovery_seconds > 0 and (.members | length) == 2
            and .before.p99_ms > 0 and .during.p99_ms > 0 and .after.p99_ms > 0)
        and .drills[1].corruptions_caught > 0'
    expect_no_trace
    expect_data_without d0 d1
}

test_refuses_what_the_pool_could_not_survive() {
    serve raid5 4
    expect_failure 'would not survive' drill --members 2 tank pull
    expect_failure 'drills=on' drill tank
    expect_failure 'smaller --size' drill --size 10G tank pull
    expect_failure 'no such member' drill --member /nowhere tank pull
    expect_failure "no drill is called 'pul'" drill tank pul
    expect_no_trace
    ctl pool set tank drills=on
    ctl member fault tank d3 corruption=5%
    expect_failure 'd3 has a fault in force' drill --member "$T/d0" tank pull
    ctl member fault tank d3 none
    ctl member pull tank "$T/d0"
    expect_failure 'not healthy' drill tank pull
}

# interrupt_drill DRILL MEMBER JQ_CONDITION: once the pool shows the fault.
interrupt_drill() {
    start drill reo-drill --size 64M --seconds 4 --member "$2" tank "$1"
    wait_until_ready drill pool_is tank "$3"
    kill -INT "${PIDS[drill]}"
    if finish drill; then fail 'an interrupted drill has not passed'; fi
    expect_no_trace
}

test_undoes_its_faults_when_interrupted() {
    serve raid5 4
    ctl pool set tank drills=on
    interrupt_drill pull d2 '.members[2].state == "pulled"'
    interrupt_drill corrupt "$(query '.members[2].id[:8]' pool show tank)" '.members[2].errors.checksum > 0'
    load --fill "$URL"
    expect_whole 1
    expect_equal "$(members_total tank errors.checksum)" 0
}

run_tests "$@"
