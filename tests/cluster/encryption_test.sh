#!/bin/bash
# An encrypted pool on nodes, and which gateways may take it.
# shellcheck source=tests/cluster/lib.sh
source "$(dirname "$0")/lib.sh"

# encrypted_tank FILE: with the key in $T/tank.key, which g1 is given as that file.
encrypted_tank() {
    on g1 ctl pool create tank --code rdp "${MEMBERS[@]}" --encryption-key-file "$1" >/dev/null
    on g1 ctl volume create tank/payroll --size 4M >/dev/null
    PATH_TO[g1]=$(on g1 export_url tank/payroll)
    PATH_TO[g2]=$(on g2 query .url volume show tank/payroll)
    wait_for_lun "${PATH_TO[g2]}"
    load --requests 100 "${PATH_TO[g2]}"
}

has_problem() {
    on "$1" pool_is tank "any(.problems[]; .kind == \"$2\")"
}

test_a_gateway_that_finds_the_key_file_takes_over() {
    empty_cluster_up
    echo 'a passphrase of some length' >tank.key
    encrypted_tank tank.key
    wait_for on g1 ctl status
    crash g1
    wait_for on g2 pool_is tank '.owner == "g2" and .state == "healthy"'
    load "${PATH_TO[g2]}"
    tar --sparse --warning=no-file-changed -cf members d? || (($? == 1))
    grep -qa REOLABEL members
    ! grep -qa -e payroll -e REOT -e REOG members || fail 'a node holds something in the clear'
    ! grep -rqa -e 'a passphrase' -e 612070617373 e1.etcd || fail 'etcd has the key'
}

test_only_a_gateway_that_has_the_key_gets_the_pool() {
    empty_cluster_up
    gateway_up g3
    echo 'a passphrase of some length' >tank.key
    encrypted_tank <(cat tank.key)
    wait_for has_problem g1 key-on-one-gateway
    expect_failure "needs the pool's key" on g1 ctl gateway drain g1
    expect_failure 'not the key' on g3 ctl pool unlock tank --encryption-key-file <(echo 'a guess, and a wrong one')
    on g3 ctl pool unlock tank --encryption-key-file <(cat tank.key) >/dev/null
    wait_for on g1 ctl status

    crash g1 # without keys it would go to g2
    wait_for on g2 pool_is tank '.owner == "g3" and .state == "healthy"'
    ! grep -q 'tank: taken over' g2.log || fail 'g2 took the pool without its key'
    crash g3
    wait_for has_problem g2 locked
    gateway_up g1
    on g2 ctl gateway drain g1 >/dev/null
    on g1 ctl pool unlock tank --encryption-key-file <(cat tank.key) >/dev/null

    # A drained gateway is better than one without the key.
    crash g2
    gateway_up g2
    wait_for on g2 pool_is tank '.owner == "g1" and .state == "healthy"'
    wait_for_lun "${PATH_TO[g2]}"
    load "${PATH_TO[g2]}"
}

run_tests "$@"
