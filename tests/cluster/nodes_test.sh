#!/bin/bash
# One gateway, without etcd, on remote members.
# shellcheck source=tests/cluster/lib.sh
source "$(dirname "$0")/lib.sh"

serve_from_nodes() {
    nodes_up
    start_reod --cache 32M --key-file "$(key_file)"
    make_tank reod
}

test_a_killed_or_frozen_node_costs_no_error_and_catches_up() {
    serve_from_nodes
    expect_pool tank '.survives == 2 and .survives_domains == 1'
    start_load "${PATH_TO[reod]}"
    crash n1
    wait_for pool_is tank '.state == "degraded" and .survives == 0'
    wait_for_load
    node_up 1
    wait_for pool_is tank '.state == "healthy"'
    freeze n2
    wait_for pool_is tank '.state == "degraded" and .survives == 0'
    wait_for_load
    thaw n2
    wait_for pool_is tank '.state == "healthy"'
    stop n3
    node_up 3
    wait_for_load
    stop_load_without_stall
    wait_for ctl status # with no errors to clear by hand
    expect_clean_scrub
}

test_a_different_disk_at_a_known_address_is_left_untouched() {
    local before
    serve_from_nodes
    load --fill "${PATH_TO[reod]}"
    stop n3
    wait_for load --requests 50 --no-verify "${PATH_TO[reod]}"
    mv d4 d4.true
    head -c 1M /dev/urandom >d4
    truncate -s 256M d4
    before=$(cksum <d4)
    node_up 3
    wait_for pool_is tank '[.members[] | select(.state != "ok") | .location] == ["'"${MEMBERS[4]}"'"]'
    load --requests 200 "${PATH_TO[reod]}"
    stop n3
    expect_equal "$(cksum <d4)" "$before"
    mv d4.true d4
    node_up 3
    expect_clean_scrub
}

test_local_and_remote_members_mix_and_bad_ones_are_named() {
    nodes_up
    truncate -s 256M local
    head -c 32 /dev/urandom >other.key
    GATEWAY=stranger start_reod --key-file other.key
    GATEWAY=stranger expect_failure 'keys differ' ctl pool create tank --code mirror "${MEMBERS[0]}" "${MEMBERS[2]}"
    start_reod --cache 32M --key-file "$(key_file)"
    expect_failure 'serves no disk' ctl pool create tank --code mirror "$T/local" "${MEMBERS[0]}x"
    expect_failure 'domain' ctl pool create tank --code mirror "${MEMBERS[@]:0:2}"
    expect_failure 'in use' ctl pool create tank --code mirror "$T/local" "$T/d0"
    expect_equal "$(stat -c %b d0 d1 local | sort -u)" 0

    MEMBERS=("$T/local" "${MEMBERS[0]}" "${MEMBERS[2]}" "${MEMBERS[4]}")
    make_tank reod
    load --fill "${PATH_TO[reod]}"
    crash reod
    start_reod --cache 32M --key-file "$(key_file)"
    wait_for_lun "${PATH_TO[reod]}"
    load "${PATH_TO[reod]}"
}

test_a_node_explains_bad_arguments() {
    local node=(reo-node --key-file "$(key_file)" --listen 127.0.0.1:0)
    make_disks 2
    echo short >short.key
    expect_failure 'key-file is missing' reo-node a=d0
    expect_failure 'too short' reo-node --key-file short.key a=d0
    expect_failure 'not DISK=PATH' "${node[@]}" d0
    expect_failure 'No such file' "${node[@]}" a=absent
    expect_failure 'given twice' "${node[@]}" a=d0 a=d1
    expect_failure 'named twice' "${node[@]}" a=d0 b=./d0
    start_node n1 127.0.0.1 a=d0 b=absent
    expect_match "$(cat n1.log)" 'disk b is missing'
    expect_failure 'already in use' "${node[@]}" --listen "127.0.0.1:${NODE_PORT[n1]}" a=d1
    stop n1
}

run_tests "$@"
