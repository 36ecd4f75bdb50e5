#!/bin/bash
# Nothing acknowledged is lost and nothing wrong is read, whatever happens to processes and member files.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

test_kill_under_load_then_two_members_deleted() {
    serve rdp 6
    start_load --rate 0 --depth 16 "$URL"
    for _ in 1 2; do
        wait_for_load 1000
        crash reod
        start_small_reod
    done
    wait_for_load 1000
    crash reod
    rm d0 d3
    start_small_reod
    expect_pool tank '.state == "degraded" and .survives == 0 and .lost_bytes == 0'
    wait_for_load
    stop_load
    expect_json "$(cat load.json)" '.reconnects >= 3'
}

test_kill_loses_nothing_with_sync_standard() {
    serve raid5 4
    ctl volume set tank/vol sync=standard
    start_load --rate 0 --depth 16 "$URL"
    wait_for_load 2000
    crash reod
    start_small_reod
    stop_load
}

expect_status_names() {
    local said status=0
    said=$(ctl status tank) || status=$?
    expect_equal "$status" 1
    expect_match "$said" "$1 (has|is|was) [a-z]+"
}

test_member_overwritten_by_noise() {
    serve rdp 6
    load --fill --requests 500 "$URL"
    stop reod
    head -c 256M /dev/urandom >d2
    start_small_reod
    load --requests 500 "$URL"
    expect_status_names "$T/d2"
    ctl member replace tank "$T/d2" "$T/d2" --wait
    expect_whole 2
    expect_data_without d0 d5
}

test_member_overwritten_by_noise_while_in_service() {
    serve rdp 6
    load --fill --requests 500 "$URL"
    ctl pool wait tank
    head -c 256M /dev/urandom | dd of=d2 bs=1M conv=notrunc status=none
    load --requests 500 "$URL"
    expect_status_names "$T/d2"
    ctl member clear tank "$T/d2"
    expect_whole 2
    expect_data_without d0 d5
}

test_member_put_back_from_an_old_copy() {
    serve rdp 6
    load --fill "$URL"
    stop reod
    cp d2 old
    start_small_reod
    load --fill --requests 500 "$URL"
    ctl pool set tank rebuild-min=1M rebuild-max=1M
    stop reod
    cp old d2
    start_small_reod
    expect_status_names "$T/d2"
    load --requests 500 "$URL"
    ctl pool set tank rebuild-max=10G
    expect_whole 2
    expect_data_without d0 d5
}

test_pool_on_disks_full_of_old_data() {
    local disk
    head -c 256M /dev/urandom >d0
    for disk in d{1..3}; do cp d0 "$disk"; done
    serve rdp 4
    expect_pool tank '.survives == 2'
    load --requests 300 "$URL"
    crash reod
    rm d1 d2
    start_small_reod
    load "$URL"
}

test_sequential_writes_cost_little_more_than_their_parity() {
    local before cost
    serve rdp 8 256M
    for _ in fresh overwrite; do
        before=$(members_total tank written_bytes)
        reo-bench --pattern fill --depth 8 --yes "$URL"
        ctl pool wait tank
        cost=$(jq -n "($(members_total tank written_bytes) - $before) / (256 * 1048576 * 8 / 6)")
        echo "member bytes over n/k: $cost"
        expect_json "$cost" '. >= 1 and . <= 1.35'
    done
}

test_huge_sparse_pool() {
    start_reod
    serve rdp 8 100T 8T
    load --offset 99T --size 16M --requests 200 "$URL"
    restart_reod
    load "$URL"
    (($(du -scm "${DISKS[@]}" | tail -1 | cut -f1) < 1024)) || fail 'the members were initialised'
}

test_capacity_of_small_members() {
    serve rdp 8 64M 4G
    expect_pool tank '.capacity_bytes >= 0.85 * 6 * 4 * 1073741824'
}

run_tests "$@"
