#!/bin/bash
# A state directory on a file system that is full. Only root may mount one.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=tests/e2e/api.sh
source "$ROOT/tests/e2e/api.sh"

unmount_state() {
    [[ -z ${PIDS[reod]:-} ]] || stop reod
    umount --lazy "$T/reod"
}

mount_state() {
    mkdir reod
    if ! mount -t tmpfs -o size=1m,nr_inodes=64 tmpfs reod 2>/dev/null; then
        echo "skipped: this user cannot mount a file system"
        exit
    fi
    AT_EXIT+=(unmount_state)
}

# As a runaway log does, which takes whatever is freed.
fill_state() {
    expect_failure 'No space left' dd if=/dev/zero of=reod/runaway bs=4k oflag=append conv=notrunc
}

test_a_full_state_directory_stops_no_pool_and_still_tells_a_stale_member() {
    mount_state
    serve mirror 2 4M
    load --fill "$URL"
    fill_state
    expect_exit 1 ctl status
    expect_match "$SAID" 'state directory .* is full'
    crash reod
    fill_state
    start_small_reod

    mkdir away
    cp --sparse=always d0 away/stale
    rm d0
    wait_for pool_is tank '.state == "degraded"'
    fill_state
    load --requests 200 "$URL"
    expect_failure 'No space left' ctl pool create second --code raid0 "$(new_disk away/new)"
    expect_equal "$(stat -c %b away/new)" 0
    crash reod
    mv d1 away && mv away/stale d0
    fill_state
    start_reod --cache 32M
    expect_exit 2 ctl status
    expect_match "$SAID" 'out of date'
    mv away/d1 .
    wait_for pool_is tank '.state == "healthy"'
    load "$URL"

    ctl pool rename tank vault
    fill_state
    crash reod
    start_small_reod
    load "$URL"
    rm reod/runaway
    [[ $(ctl status || true) != *'is full'* ]] || fail 'the warning stays'
    ctl pool release vault
    expect_equal "$(ls -A reod/pools)" ''
}

# XFS behaves like this as soon as it is full.
fill_inodes() {
    expect_failure 'No space left' touch "reod/$1".{1..64}
}

test_reod_and_tgtd_start_where_no_file_can_be_made() {
    mount_state
    serve mirror 2 1M
    load --fill "$URL"
    fill_inodes first
    kill -KILL "$(pgrep -P "${PIDS[reod]}" -x tgtd)"
    wait_for grep 'tgtd died' reod.log
    wait_for_lun "$URL"
    crash reod
    rm -f reod/tgt/*
    fill_inodes second
    start_small_reod
    load "$URL"
    expect_exit 1 ctl status
    expect_match "$SAID" 'state directory .* is full'
}

run_tests "$@"
