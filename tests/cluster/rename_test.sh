#!/bin/bash
# Renaming a pool of a cluster.
# shellcheck source=tests/cluster/lib.sh
source "$(dirname "$0")/lib.sh"

test_a_renamed_pool_keeps_its_sessions_and_fails_over() {
    local id locked
    cluster_up
    id=$(on g1 query .id pool show tank)
    on g1 ctl volume create tank/locked --size 1M
    echo a-long-enough-secret >secret
    locked=$(on g2 export_url tank/locked --chap-user holder --chap-secret-file secret)
    on g2 ctl pool create taken --code raid0 "$(new_disk local)"
    expect_failure 'already exists' on g1 ctl pool rename tank taken

    start_load --size 4M "${PATH_TO[g2]}"
    on g2 ctl pool rename tank vault
    expect_failure 'connected' on g1 ctl volume unexport vault/vol
    wait_for_load
    stop_load
    expect_json "$(cat load.json)" '.reconnects == 0 and .errors == 0'
    expect_equal "$(on g2 query '[.items[].name] | join(" ")' pool list)" 'taken vault'
    expect_failure 'in the cluster, as vault' on g2 ctl pool import "$id" "${MEMBERS[@]}" --as again

    # The old owner still holds the disks, so only the same authority with a higher epoch can take them.
    freeze g1
    wait_for on g2 pool_is vault '.owner == "g2" and .state == "healthy"'
    crash g1
    load "${PATH_TO[g2]}"
    iscsi-readcapacity16 "${locked/:\/\//://holder%a-long-enough-secret@}"
}

run_tests "$@"
