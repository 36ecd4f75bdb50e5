#!/bin/bash
# Block devices as members: loop devices on this test's files, which only root may make.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

DEVICES=() LOOPS=()

detach_devices() {
    ! mountpoint -q "$T/mounted" || umount "$T/mounted"
    ((${#LOOPS[@]} == 0)) || losetup --detach "${LOOPS[@]}" # each goes when its last user does
}

# attach_devices SECTOR_BYTES...: one for each, left in DEVICES. They are links in a directory of their own,
# because reod looks for an absent member among its neighbours.
attach_devices() {
    local bytes
    if [[ ! -w /dev/loop-control ]]; then
        echo "skipped: this user cannot make loop devices"
        exit
    fi
    AT_EXIT+=(detach_devices)
    mkdir dev
    for bytes; do
        LOOPS+=("$(losetup --find --show --sector-size "$bytes" "$(new_disk "image${#DEVICES[@]}")")")
        DEVICES+=("$T/dev/${#DEVICES[@]}")
        ln -s "${LOOPS[-1]}" "${DEVICES[-1]}"
    done
}

test_a_pool_of_devices_outlives_a_crash_and_a_replacement() {
    attach_devices 512 512 4096 4096 4096
    start_small_reod
    ctl pool create tank --code rdp "${DEVICES[@]:0:4}"
    ctl volume create tank/vol --size 32M
    URL=$(export_url tank/vol)
    start_load --fill "$URL"
    crash reod
    start_small_reod
    ctl member replace tank "${DEVICES[0]}" "${DEVICES[4]}" --wait
    wait_for_load
    stop_load
    expect_whole 2
    ctl pool release tank
    rm "${DEVICES[1]}"
    ctl pool import tank "$T/dev"
    expect_pool tank ".survives == 1 and all(.members[]; .location | startswith(\"$T/dev/\"))"
    load "$URL"
}

test_a_device_in_use_is_refused_even_by_force() {
    attach_devices 512 512
    start_small_reod
    mkfs.ext4 -q "${DEVICES[0]}"
    expect_failure 'ext4' ctl pool create tank --code mirror "${DEVICES[@]}"
    mkdir mounted
    mount "${DEVICES[0]}" mounted
    expect_failure 'mounted|in use' ctl pool create tank --code mirror --force "${DEVICES[@]}"
    umount mounted
    expect_failure 'loop device' ctl pool create tank --code mirror --force "$T/image0" "${DEVICES[1]}"
    e2fsck -fn "${DEVICES[0]}"
    ctl pool create tank --code mirror --force "${DEVICES[@]}"
    expect_failure 'in use' mkfs.ext4 -q "${DEVICES[1]}"
}

run_tests "$@"
