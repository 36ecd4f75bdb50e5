#!/bin/bash
# Block devices as members: loop devices on this test's files, which only root may make.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

DEVICES=() LOOPS=()

detach_devices() {
    ! mountpoint -q "$T/mounted" || umount --lazy "$T/mounted" # a member may be open in it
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

# An ext4 on $T/image0, with the disk $T/mounted/disk in it.
mount_file_system() {
    attach_devices 512
    mkfs.ext4 -q -b 4096 "${DEVICES[0]}"
    mkdir mounted
    mount "${DEVICES[0]}" mounted
    truncate -s 300M mounted/disk
}

# expect_scrub_to_find_rot MEMBER: the member is kept in $T/mounted/disk, whose file system sees no change.
expect_scrub_to_find_rot() {
    local offset offsets
    start_reod --key-file "$(key_file)"
    ctl pool create tank --code mirror "$1" "$(new_disk other)"
    ctl volume create tank/vol --size 8M
    printf '%-65536s' 'soon to rot' >pattern
    qemu-io -f raw -c 'write -s pattern 0 1M' "$(export_url tank/vol)"
    stop reod
    start_reod --key-file "$(key_file)"
    expect_whole 1
    expect_equal "$(members_total tank errors.checksum)" 0
    mapfile -t offsets < <(tr '\0' '\n' <image0 | grep -aboF 'soon to rot' | cut -d: -f1)
    for offset in "${offsets[@]}"; do
        printf S | dd of=image0 bs=1 seek="$offset" conv=notrunc status=none
    done
    expect_whole 1
    expect_equal "$(member_field tank "$1" '.errors.checksum > 0')" true
}

test_a_scrub_reads_the_disk_beneath_a_file() {
    mount_file_system
    expect_scrub_to_find_rot "$T/mounted/disk"
}

test_a_scrub_reads_the_disk_beneath_a_file_on_a_node() {
    mount_file_system
    start_node node 127.0.0.1 "a=$T/mounted/disk"
    expect_scrub_to_find_rot "reo://127.0.0.1:${NODE_PORT[node]}/a"
}

test_a_scrub_reads_the_disk_beneath_a_loop_device() {
    mount_file_system
    LOOPS+=("$(losetup --find --show --offset 32M mounted/disk)")
    ln -s "${LOOPS[-1]}" dev/loop
    expect_scrub_to_find_rot "$T/dev/loop"
}

run_tests "$@"
