#!/bin/bash
# Hosts, and a change of the cluster key, beside programs of the last release.
# shellcheck source=tests/cluster/lib.sh
source "$(dirname "$0")/../cluster/lib.sh"
# shellcheck source=tests/compat/lib.sh
source "$ROOT/tests/compat/lib.sh"
# shellcheck source=tests/e2e/hosts.sh
source "$ROOT/tests/e2e/hosts.sh"
# shellcheck source=tests/cluster/keys.sh
source "$ROOT/tests/cluster/keys.sh"
need_released_programs

is_closed() {
    ! log_in eve "$1" && ! log_in ann "$1"
}

test_the_last_release_does_not_serve_a_target_with_hosts() {
    released serve raid0 1 1M
    restart_reod
    create_host ann
    ctl target set tank/vol --allow-host ann
    stop reod
    released start_reod
    expect_match "$(ctl status || true)" 'format that this version cannot read'
    is_closed "$URL"
    stop reod
    start_reod
    host_logs_in ann "$URL"
}

# The nodes n1 and n2 and the gateway g1 are of the last release, and never know more than one key.
test_the_key_changes_beside_the_last_release() {
    plan_etcd e1
    etcd_up e1
    released nodes_up
    stop n3
    node_up 3
    released gateway_up g1
    gateway_up g2
    wait_for gateways_are_up g1 2
    make_tank g1 g2
    owner_is g1
    start_load --rate 200 --size 4M "${PATH_TO[g2]}"
    key_step 1 g1 g2 n1 n2 n3
    key_step 2 g1 g2 n1 n2 n3
    hand_over g1 g2
    hand_over g2 g1
    hand_over g1 g2
    stop g1
    released gateway_up g1
    wait_for_lun "${PATH_TO[g1]}"
    key_step 3 g1 g2 n1 n2 n3
    stop_load_without_stall

    # Its gateway drops a target that gets hosts.
    on g2 create_host ann
    on g2 ctl target set tank/vol --allow-host ann
    wait_for is_closed "${PATH_TO[g1]}"
    host_logs_in ann "${PATH_TO[g2]}"
}

run_tests "$@"
