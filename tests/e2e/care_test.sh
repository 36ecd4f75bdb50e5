#!/bin/bash
# Discards, health and growth, for members here and on a node.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=tests/e2e/loops.sh
source "$ROOT/tests/e2e/loops.sh"

# takes_less_than MIB FILE...: each of them.
takes_less_than() {
    local file
    for file in "${@:2}"; do (($(du -m "$file" | cut -f1) < $1)) || return; done
}

# mirror_here_and_there LOCAL ON_NODE [POOL_CREATE_OPTION]...: "tank" with trim=off, on $1 and $FAR.
mirror_here_and_there() {
    start_node n1 127.0.0.1 "a=$2"
    start_reod --cache 32M --key-file "$(key_file)"
    FAR=reo://127.0.0.1:${NODE_PORT[n1]}/a
    ctl pool create tank --code mirror "${@:3}" "$1" "$FAR"
    ctl pool set tank trim=off
}

# fill_and_delete FILE...: leaves "tank/vol" at $URL, and sets FULL to the MiB that the first file takes.
fill_and_delete() {
    ctl volume create tank/vol --size 2M
    ctl volume create tank/junk --size 32M
    URL=$(export_url tank/vol)
    load --fill "$URL"
    LOAD=junk load --fill "$(export_url tank/junk)"
    ctl pool wait tank
    FULL=$(du -m "$1" | cut -f1)
    wait_for pool_is tank '.initiators == 0'
    ctl volume delete tank/junk --yes
}

test_a_trim_shrinks_the_sparse_files_of_an_encrypted_pool() {
    make_disks 2
    mirror_here_and_there "${DISKS[@]}" --encryption-key-file "$(key_file)"
    fill_and_delete d0
    ctl pool trim tank --wait
    takes_less_than $((FULL - 24)) d0 d1 || fail "they took $FULL MiB, and now: $(du -m d0 d1)"
    expect_pool tank 'all(.members[]; .discards and .discarded_bytes > 0)'
    expect_match "$(ctl pool show tank)" '^discards +on 2 of 2 members$'
    expect_whole 1
    load "$URL"
}

test_devices_are_trimmed_in_the_background() {
    attach_devices 512 4096
    mirror_here_and_there "${DEVICES[@]}"
    fill_and_delete image0
    ctl pool set tank trim=on
    wait_for takes_less_than $((FULL - 24)) image0 image1
    expect_whole 1
    load "$URL"
}

test_a_file_without_holes_keeps_its_room() {
    fallocate -l 256M d0
    start_small_reod
    ctl pool create tank --code raid0 "$T/d0"
    expect_pool tank '.members[0].discards | not'
    expect_failure 'no member of pool tank takes discards' ctl pool trim tank
}

test_members_grow_in_place() {
    local before
    make_disks 2
    mirror_here_and_there "${DISKS[@]}"
    before=$(query .capacity_bytes pool show tank)
    expect_failure 'uses all of that already' ctl member grow tank "$FAR"
    expect_failure 'is not a member' ctl member grow tank "$T/d1x"
    truncate -s 512M d0 d1
    ctl member grow tank d0
    ctl member grow tank "$FAR"
    crash reod
    start_reod --cache 32M --key-file "$(key_file)"
    wait_for pool_is tank ".state == \"healthy\" and .capacity_bytes > $before * 1.9"
}

test_a_device_grows_in_place() {
    attach_devices 512
    start_small_reod
    ctl pool create tank --code raid0 "${DEVICES[0]}"
    truncate -s 512M image0
    losetup --set-capacity "${LOOPS[0]}"
    ctl member grow tank "${DEVICES[0]}"
    expect_pool tank '.members[0].size_bytes > 500 * 1048576'
}

# It answers with the file that has the device's name.
install_smartctl() {
    mkdir bin
    cat >bin/smartctl <<END
#!/bin/bash
echo "\$*" >>$T/asked
cat "$T/\$(basename "\${!#}")"
END
    chmod +x bin/smartctl
    PATH=$T/bin:$PATH
}

test_a_failing_disk_is_a_problem_before_it_fails() {
    local said status=0
    attach_devices 512 512
    install_smartctl
    echo '{"smartctl": {"messages": [{"string": "Operation not permitted"}]}}' >"${LOOPS[0]##*/}"
    echo '{"smart_status": {"passed": false}}' >"${LOOPS[1]##*/}"
    mirror_here_and_there "${DEVICES[@]}"
    wait_for pool_is tank '[.members[].health_finding] | any(test("not permitted")) and any(test("own test"))'
    said=$(ctl status) || status=$?
    expect_equal "$status" 1
    expect_match "$said" "$FAR is failing"
    expect_match "$said" "reoctl member replace tank $FAR NEW"
    expect_pool tank '[.problems[].kind] == ["member-failing"]'
    expect_match "$(ctl pool show tank)" '^health +unknown: smartctl says: Operation not permitted \(1 member\)$'
    said=$(curl -sf -H "Authorization: Bearer $(<reod/token)" "http://127.0.0.1:${API_PORT[reod]}/metrics")
    expect_match "$said" '^reo_member_health\{.*state="failing"\} 1$'
    expect_match "$said" '^reo_problems\{.*kind="member-failing".*\} 1$'
    expect_equal "$(grep -c -- '--json .*--nocheck=standby' asked)" 2
}

run_tests "$@"
