#!/bin/bash
# reo-sim's times are virtual, so these comparisons do not depend on the machine.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

# figure LABEL OPTION...: the first number on that line of one experiment's report.
figure() {
    reo-sim run --disk 256M --code raid5 --width 3 "${@:2}" | sed -En "s|^$1 +([0-9.]+).*|\1|p"
}

expect_below() {
    awk -v a="$1" -v b="$2" 'BEGIN { exit !(a > 0 && a < b) }' || fail "expected $1 below $2"
}

test_both_trace_formats_give_the_same_run() {
    printf '0,8,4096,w,0.0\r\n1,900000,8192,R,0.5\r\n0,70001,512,W,1.0\r\n' >spc
    printf '0 0 8 8 0\n500000000 1 900000 16 1\n1000000000 0 70001 1 0\n' >disksim
    reo-sim run --disk 256M --code mirror:2 --rate 0 --trace spc >first
    reo-sim run --disk 256M --code mirror:2 --rate 0 --trace disksim >second
    cmp first second
    expect_match "$(cat first)" '^requests +3, 12.5 KiB'
    expect_match "$(cat first)" '^duration +1\.'
}

test_a_lone_read_takes_a_seek_and_half_a_turn() {
    local time
    time=$(figure 'response time' --reads 100 --sequential 0 --skew 0 --size 4K --rate 1 --requests 500)
    expect_below 8 "$time"
    expect_below "$time" 20
}

test_a_rebuild_is_held_to_its_limit() {
    local load=(--rebuild --workload financial --set rebuild-min=1M)
    expect_below "$(figure 'rebuild time' "${load[@]}")" "$(figure 'rebuild time' "${load[@]}" --set rebuild-max=2M)"
}

test_bad_input_is_named() {
    printf '0,8,4096,w,0.0\n0,8,lots,w,0.1\n' >bad
    expect_failure 'line 2' reo-sim run --trace bad
    expect_failure 'missing' reo-sim run --trace missing
    expect_failure 'give one command' reo-sim
    expect_failure '--reads takes a number from 0 to 100' reo-sim run --reads 101
    expect_failure '--disk takes a size' reo-sim run --disk 1K
    expect_failure '--code is for run only' reo-sim pro --code rdp
    expect_failure 'reo has no workload called "web"' reo-sim reo --workload web
    expect_failure 'survives only 1' reo-sim run --code raid5 --lost 1 --rebuild
    expect_failure 'colour' reo-sim run --disk 256M --code mirror:2 --set colour=red
}

run_tests "$@"
