#!/bin/bash
# Members that are sound, but stall or have no room.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=tests/e2e/api.sh
source "$ROOT/tests/e2e/api.sh"

test_writes_and_snapshots_go_around_a_member_that_stalls() {
    serve rdp 4 16M
    ctl pool set tank drills=on
    start_load --fill "$URL"
    ctl member fault tank d0 delay=60s
    wait_for pool_is tank '.members[0] | .set_aside and .state == "slow"'
    wait_for_load
    ctl snapshot create tank/vol@meanwhile
    expect_exit 1 ctl status
    expect_pool tank '.survives == 1 and any(.problems[]; .kind == "member-slow")'
    ctl member fault tank d0 none
    wait_for pool_is tank '.verdict == "ok"'
    stop_load
    expect_json "$(<load.json)" '.errors == 0'
    expect_data_without d1 d2
}

unmount_small() {
    umount --lazy "$T/small"
}

test_a_full_file_system_refuses_writes_and_serves_reads_until_there_is_room() {
    mkdir small
    if ! mount -t tmpfs -o size=64M tmpfs small; then
        echo "skipped: this user cannot mount a file system"
        return
    fi
    AT_EXIT+=(unmount_small)
    start_small_reod
    ctl pool create tank --code raid5 "$(new_disk small/a)" "$(new_disk small/b)" "$(new_disk small/c)"
    ctl volume create tank/vol --size 8M
    ctl volume create tank/new --size 16M
    URL=$(export_url tank/vol)
    local new
    new=$(export_url tank/new)
    load --fill --requests 100 "$URL"
    ctl pool wait tank
    fallocate -l "$(df -B1 --output=avail small | tail -n 1)" small/ballast
    expect_failure 'DATA PROTECTION.*0x2707' qemu-io -f raw -c 'write 0 16M' "$new" # space allocation failed
    expect_exit 2 ctl status
    expect_pool tank '.serving == "reads" and .survives == 1 and any(.problems[]; .kind == "no-room-below")'
    load "$URL"
    crash reod
    start_small_reod
    load "$URL"
    rm small/ballast
    wait_for pool_is tank '.verdict == "ok"'
    qemu-io -f raw -c 'write -P 7 0 16M' -c 'read -P 7 0 16M' "$new"
    expect_whole 1
}

run_tests "$@"
