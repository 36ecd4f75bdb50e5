#!/bin/bash
# A pool that is renamed among gateways of both releases.
# shellcheck source=tests/cluster/lib.sh
source "$(dirname "$0")/../cluster/lib.sh"
# shellcheck source=tests/compat/lib.sh
source "$ROOT/tests/compat/lib.sh"
need_released_programs

test_the_last_release_opens_a_pool_that_was_renamed() {
    serve_fixture clean
    load --size 1M --fill "$URL"
    ctl pool rename tank vault
    crash reod
    released start_small_reod
    released expect_pool vault '.state == "healthy"'
    load "$URL"
    iscsi-readcapacity16 "$(query .url volume show vault/secret | sed "s|://|://${FIXTURE_CHAP[0]}%${FIXTURE_CHAP[1]}@|")"
}

test_a_gateway_of_the_last_release_follows_a_rename_and_takes_over() {
    released cluster_up
    load --size 1M --fill "${PATH_TO[g1]}"
    stop g2
    gateway_up g2
    wait_for cluster_is g2 .quorum
    on g2 ctl gateway drain g1
    wait_for owner_is g2
    on g2 ctl pool rename tank vault
    wait_for on g1 pool_is vault '.owner == "g2"'
    wait_for load "${PATH_TO[g1]}"
    stop g2
    wait_for on g1 pool_is vault '.owner == "g1" and .state == "healthy"'
    load "${PATH_TO[g1]}"
}

run_tests "$@"
