#!/bin/bash
# Block devices as members: loop devices on this test's files, which only root may make.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=tests/e2e/loops.sh
source "$ROOT/tests/e2e/loops.sh"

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

# attach_partition NAME START_SECTOR: a disk with one partition, which is $T/dev/NAME.
attach_partition() {
    LOOPS+=("$(losetup --find --show --partscan "$(new_disk "$1" 300M)")")
    add_partition "$1" 1 "$2"
}

# expect_only_hazard MEMBER EXTENDED_REGEX: it is the one problem of the pool "tank".
expect_only_hazard() {
    local said status=0
    said=$(ctl status) || status=$?
    expect_equal "$status" 1
    expect_match "$said" "^$1 is at risk: $2.* power cut"
    expect_match "$said" "Next: .*multiple of 1 MiB: reoctl member replace tank $1 NEW"
    expect_pool tank '.state == "healthy" and (.problems | length) == 1'
}

test_a_misaligned_partition_works_and_is_named_until_it_is_replaced() {
    attach_devices 512
    attach_partition odd 63
    attach_partition even 2048
    start_small_reod
    expect_match "$(ctl pool create tank --code mirror "$T/dev/odd" "${DEVICES[0]}")" "dev/odd is at risk"
    ctl volume create tank/vol --size 8M
    URL=$(export_url tank/vol)
    load --fill "$URL"
    restart_reod
    expect_only_hazard "$T/dev/odd" 'its start is not aligned'
    ctl member replace tank "$T/dev/odd" "$T/dev/even" --wait
    wait_for ctl status
    load "$URL"
}

test_a_node_tells_of_a_file_on_a_misaligned_partition() {
    attach_devices
    attach_partition odd 63
    mkfs.ext4 -q -b 4096 dev/odd
    mkdir mounted
    mount dev/odd mounted
    start_node node 127.0.0.1 "a=$(new_disk mounted/disk)"
    expect_match "$(cat node.log)" 'disk a is at risk: .* not aligned'
    local member=reo://127.0.0.1:${NODE_PORT[node]}/a
    start_reod --key-file "$(key_file)"
    ctl pool create tank --code mirror "$member" "$(new_disk other)"
    expect_only_hazard "$member" 'the device of its file system is not aligned'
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
    attach_loop loop --offset 32M mounted/disk
    expect_scrub_to_find_rot "$T/dev/loop"
}

run_tests "$@"
