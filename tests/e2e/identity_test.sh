#!/bin/bash
# A write lands on the disk that was meant: two paths to one disk, other programs' disks, and the names of disks.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=tests/e2e/loops.sh
source "$ROOT/tests/e2e/loops.sh"

on_node() {
    echo "reo://127.0.0.1:${NODE_PORT[node]}/$1"
}

test_one_disk_is_never_two_members() {
    local same='same disk|already a member' command
    attach_devices
    truncate -s 600M image
    attach_loop first image
    attach_loop twin image
    attach_loop shifted --offset 100M image
    attach_loop served --offset 200M image
    start_node node 127.0.0.1 "a=$T/dev/served"
    start_reod --cache 32M --key-file "$(key_file)"
    make_disks 3
    for command in dev/twin dev/shifted "$(on_node a)"; do
        expect_failure "$same" ctl pool create tank --code mirror --force dev/first "$command"
        expect_failure "$same" ctl pool create tank --code mirror --dry-run dev/first d0 --spare "$command"
    done
    ctl pool create other --code mirror d1 d2
    expect_failure "$same" ctl pool migrate other --code raid5 --force --add dev/first --add dev/twin
    expect_equal "$(stat -c %b image)" 0

    ctl pool create tank --code mirror dev/first d0
    ctl volume create tank/vol --size 4M
    URL=$(export_url tank/vol)
    load --fill "$URL"
    for command in 'member add tank' 'spare add tank' 'member replace tank d0' 'pool migrate tank --add' \
        'spare add other' 'pool create third --code raid0'; do
        # shellcheck disable=SC2086
        expect_failure "$same" ctl $command dev/twin --force
        # shellcheck disable=SC2086
        expect_failure "$same" ctl $command "$(on_node a)" --force
    done
    ctl member pull tank d0
    mkdir away && mv d0 away && ln -s dev/shifted d0
    expect_failure "$same" ctl member insert tank "$T/d0" --force
    mv away/d0 .
    ctl member insert tank d0
    ctl pool release tank
    ctl pool import tank dev/first dev/twin d0
    expect_pool tank '(.members | length) == 2'
    expect_whole 1
    load "$URL"
}

test_partitions_of_one_disk_are_one_failure_domain() {
    attach_devices 512
    attach_loop whole --partscan "$(new_disk image 600M)"
    add_partition p1 1 2048
    add_partition p2 2 $((300 * 2048))
    start_small_reod
    expect_failure 'failure domain' ctl pool create tank --code mirror dev/p1 dev/p2
    ctl pool create tank --code mirror --force dev/p1 dev/p2
    expect_pool tank '.survives == 1 and .survives_domains == 0'
    ctl member replace tank dev/p2 "${DEVICES[0]}" --force --wait
    wait_for pool_is tank '.survives_domains == 1'
}

# expect_left_alone MEMBER FILE: the file's ext4 is named, and nothing is written to it without --force.
expect_left_alone() {
    local before
    before=$(stat -c %y "$2")
    expect_failure 'ext4' ctl member insert tank "$1"
    load --requests 100 "$URL"
    expect_equal "$(stat -c %y "$2")" "$before"
    e2fsck -fn "$2"
}

# As on a hard disk, which cannot discard, and so keeps the labels.
reformat() {
    mkfs.ext4 -qF -b 4096 -N 16 -m 0 -O ^has_journal,^resize_inode -E nodiscard,lazy_itable_init=1 "$1"
    grep -qam1 REOLABEL "$1"
}

test_a_member_that_was_given_a_file_system_is_left_alone() {
    make_disks 4
    start_node node 127.0.0.1 "a=$T/d3"
    start_reod --cache 32M --key-file "$(key_file)"
    ctl pool create tank --code rdp d0 d1 d2 "$(on_node a)"
    ctl volume create tank/vol --size 4M
    URL=$(export_url tank/vol)
    load --fill "$URL"
    stop reod
    stop node
    reformat d0
    reformat d3
    start_node node 127.0.0.1 "a=$T/d3"
    start_reod --cache 32M --key-file "$(key_file)"
    wait_for pool_is tank '[.problems[].text | select(test("ext4.*left alone"))] | length == 2'
    expect_left_alone d0 d0
    expect_left_alone "$(on_node a)" d3
    ctl pool release tank
    expect_failure 'ext4' ctl pool import tank d0 --force
    ctl pool import tank d0 d1 d2 "$(on_node a)" --force
    expect_left_alone d0 d0

    ctl member insert tank d0 --force
    ctl member insert tank "$(on_node a)" --force
    expect_equal "$(wipefs d0 d3)" ''
    expect_whole 2
    stop reod
    rm d1 d2
    start_reod --cache 32M --key-file "$(key_file)"
    load "$URL"
}

# plant FILE OFFSET BYTES
plant() {
    printf '%b' "$3" | dd of="$1" bs=1 seek="$2" conv=notrunc status=none
}

# signed_disk NAME: a GPT with its backup, Btrfs, and md 0.90 at the end. Its size is not whole pages.
signed_disk() {
    truncate -s $((256 * 1024 * 1024 + 1024)) "$1"
    echo 'label: gpt' | sfdisk -q "$1"
    plant "$1" $((0x10040)) _BHRfS_M
    plant "$1" $((0x10090)) '\0\x10' # its sector size, without which libblkid 2.41 sees no Btrfs
    plant "$1" $((256 * 1024 * 1024 - 65536)) '\xfc\x4e\x2b\xa9\0\0\0\0\x5a'
    expect_equal "$(wipefs --noheadings --output TYPE "$1" | sort -u | xargs)" 'PMBR btrfs gpt linux_raid_member'
}

test_a_disk_that_joins_by_force_keeps_no_signature() {
    local name LC_ALL=C
    export LC_ALL
    for name in first second served spare; do signed_disk "$name"; done
    start_node node 127.0.0.1 "a=$T/served"
    start_reod --cache 32M --key-file "$(key_file)"
    ctl pool create tank --code mirror --force first "$(on_node a)"
    ctl spare add tank spare --force
    ctl member replace tank first second --force --wait
    expect_equal "$(wipefs --force first second served spare)" ''

    # Volumes may hold anything, so a signature beyond a member's start does not make it someone else's.
    stop reod
    plant second $((256 * 1024 * 1024 - 65536)) '\xfc\x4e\x2b\xa9\0\0\0\0\x5a'
    start_reod --cache 32M --key-file "$(key_file)"
    expect_pool tank '.state == "healthy"'
}

expect_names() {
    expect_equal "$(query "[.members[].location | ltrimstr(\"$T/\")] | join(\" \")" pool show tank)" "$1"
}

test_a_member_keeps_its_steadiest_name() {
    start_small_reod
    make_disks 2
    mkdir by-id by-path
    ln -s ../d0 by-id/a && ln -s ../d0 by-path/a && ln -s ../d1 by-id/b
    ctl pool create tank --code mirror by-id/a d1
    for name in d0 by-path/a; do
        ctl member pull tank "$name"
        ctl member insert tank "$name"
        expect_names 'by-id/a d1'
        ctl pool wait tank
    done
    ctl member pull tank d1
    ctl member insert tank by-id/b
    expect_names 'by-id/a by-id/b'
    ctl pool release tank
    ctl pool import tank "$T"
    expect_names 'by-id/a by-id/b'
}

end_hang() {
    [[ -z ${PIDS[hung]:-} ]] || crash hung
}

file_is_mounted() {
    [[ $(nsenter --mount --target "${PIDS[hung]}" stat -c %s "$T/file") != 0 ]]
}

# The file is mounted only for reod, so that it cannot hold up the tests that run alongside.
test_a_loop_device_that_hangs_does_not_hold_up_an_insert() {
    AT_EXIT+=(end_hang)
    attach_devices
    if [[ ! -w /dev/fuse ]]; then
        echo "skipped: there is no FUSE here"
        exit
    fi
    touch file
    start hung unshare --mount /usr/bin/python3 "$ROOT/tests/e2e/hung_file.py" "$T/file"
    wait_until_ready hung file_is_mounted
    RUN_AS=(nsenter --mount --target "${PIDS[hung]}")
    LOOPS+=("$("${RUN_AS[@]}" losetup --find --show "$T/file")")
    ln -s "${LOOPS[-1]}" neighbour
    serve mirror 2
    ctl member pull tank "$T/d0"
    rm d0 && truncate -s 256M d0
    kill -STOP "${PIDS[hung]}"
    # That is less than the deadline of a disk, which a search for the member once waited for.
    timeout 18 reoctl member insert tank d0
    end_hang
    RUN_AS=()
    expect_whole 1
}

test_an_import_advises_no_access_to_disks_that_it_merely_saw() {
    local said
    if ((EUID == 0)); then
        RUN_AS=(setpriv '--bounding-set=-dac_override,-dac_read_search')
    fi
    mkdir dev
    chmod 0 "$(new_disk dev/system)"
    start_small_reod
    said=$(ctl pool import tank dev 2>&1) && fail 'there is no such pool'
    expect_match "$said" 'may not read 1 of the disks'
    [[ $said != *system* ]] || fail "it names another's disk: $said"
    expect_failure 'system: Permission denied' ctl pool import tank dev/system
}

run_tests "$@"
