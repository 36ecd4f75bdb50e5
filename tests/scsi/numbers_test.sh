#!/bin/bash
# A LUN number leads to its own volume and to no other.
# shellcheck source=tests/scsi/lib.sh
source "$(dirname "$0")/lib.sh"

WRITE_BLOCK="2a000000000000000100 fill 512"

# qemu_io URL COMMAND
qemu_io() {
    qemu-io -f raw -c "$2" "$1" >/dev/null
}

lun_of() {
    query .export.lun volume show "tank/$1"
}

test_high_numbers_reach_their_own_volumes() {
    serve mirror 2
    local number url base=${URL%/1}
    qemu_io "$URL" 'write -P 1 0 4k'
    expect_failure LOGICAL_UNIT_NOT_SUPPORTED send "$base/257" "$ALICE" "$WRITE_BLOCK ee"
    for number in 255 256 257 1023; do
        url=$(export_new "v$number" --target vol --lun $number)
        qemu_io "$url" "write -P $((number % 200)) 0 4k"
    done
    for number in 1 255 256 257 1023; do # as typed, and as Linux sends what REPORT LUNS gives
        qemu_io "$base/$number" "read -P $((number % 200)) 0 4k"
        qemu_io "$base/$((0x4000 + number))" "read -P $((number % 200)) 0 4k"
    done
    expect_match "$(send "$URL" "$ALICE" "a00000000000000001000000 in 256")" '4100(00){6}4101(00){6}43ff'
    ctl volume create tank/more --size 1M >/dev/null
    for number in 1024 $((0x4000 + 2)) $((1 << 32 | 2)); do
        expect_failure '1 to 1023|lun' ctl volume export tank/more --target vol --lun $number
    done
}

test_freed_number_waits_for_the_sessions_that_knew_it() {
    serve mirror 2
    local old
    old=$(export_new old --target vol)
    ctl volume create tank/new --size 16M >/dev/null
    log_in alice "$old" "$ALICE"
    ctl volume unexport tank/old --force >/dev/null
    expect_failure 'may still take LUN 2 of target vol for old' ctl volume export tank/new --target vol --lun 2
    ctl volume export tank/new --target vol >/dev/null
    expect_equal "$(lun_of new)" 3
    answers alice "$WRITE_BLOCK ee" '^02 052500'
    expect_equal "$(query .url volume export tank/old --target vol)" "$old"

    ctl volume unexport tank/old --force >/dev/null
    ctl volume unexport tank/new >/dev/null
    crash alice
    wait_for sessions_are 0
    ctl volume export tank/new --target vol --lun 2 >/dev/null
}

# QEMU logs in again for ever, and then goes on as if nothing had happened.
test_freed_number_outlasts_its_target_and_a_restart() {
    serve mirror 2
    local url
    log_in alice "$URL" "$ALICE"
    ctl volume unexport tank/vol --force >/dev/null
    crash alice
    ctl volume delete tank/vol --yes >/dev/null
    ctl volume create tank/vol --size 16M >/dev/null
    expect_failure 'for a deleted volume' export_url tank/vol --lun 1
    crash reod
    start_reod
    expect_failure 'for a deleted volume' export_url tank/vol --lun 1
    url=$(export_url tank/vol)
    expect_equal "$url" "${URL%/1}/2"
    expect_failure LOGICAL_UNIT_NOT_SUPPORTED send "$URL" "$ALICE" "$READY"

    # Just after a restart, nobody who has the LUN open need be logged in yet.
    crash reod
    start_reod
    ctl volume unexport tank/vol >/dev/null
    ctl volume create tank/other --size 16M >/dev/null
    expect_failure 'LUN 2 of target vol for vol' export_url tank/other --target vol --lun 2
    expect_equal "$(export_url tank/other --target vol --lun 2 --force)" "$url"
}

has_reconnected() {
    [[ $(tgtd_pid) != "$1" ]] && sessions_are 1
}

test_guards_stop_only_the_luns_in_use() {
    serve mirror 2
    local fd pid
    export_new idle --target vol >/dev/null
    export_new spare --target vol >/dev/null
    mkfifo guest.fifo
    exec {fd}<>guest.fifo
    # shellcheck disable=SC2016
    start guest sh -c 'exec qemu-io -f raw "$0" <guest.fifo' "$URL"
    echo 'write -P 7 0 4k' >&"$fd"
    wait_for qemu_io "$URL" 'read -P 7 0 4k'
    expect_failure 'linux-kvm \(127.0.0.1\) on LUN 1 of target vol' ctl volume unexport tank/vol
    ctl volume delete tank/idle --yes >/dev/null

    # Nothing tells which LUNs a session has open that has only reconnected.
    pid=$(tgtd_pid)
    kill -KILL "$pid"
    echo 'write -P 8 0 4k' >&"$fd"
    wait_for qemu_io "$URL" 'read -P 8 0 4k'
    wait_for has_reconnected "$pid"
    expect_failure 'on perhaps any LUN of target vol' ctl volume unexport tank/spare
}

run_tests "$@"
