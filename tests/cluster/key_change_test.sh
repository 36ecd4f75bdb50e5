#!/bin/bash
# The cluster key changes under load.
# shellcheck source=tests/cluster/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=tests/cluster/keys.sh
source "$ROOT/tests/cluster/keys.sh"
# shellcheck source=tests/e2e/hosts.sh
source "$ROOT/tests/e2e/hosts.sh"

# says GATEWAY EXTENDED_REGEX
says() {
    [[ $(on "$1" ctl status) =~ $2 ]]
}

is_silent_on_keys() {
    says "$1" tank && ! says "$1" 'cluster key'
}

test_the_key_changes_without_a_restart_and_keeps_the_sealed_secrets() {
    cluster_up
    other start_small_reod
    other ctl pool create vault --code raid0 "$(new_disk far0)"
    other ctl token create near --role receive >near.token
    on g1 ctl remote add far --url "$(<other/api-url)" --remote-token-file near.token
    on g1 create_host ann
    on g1 ctl target set tank/vol --allow-host ann
    wait_for host_logs_in ann "${PATH_TO[g2]}"
    start_host_load ann --size 4M "${PATH_TO[g2]}"

    key_step 1 g1 g2 n1 n2 n3
    echo short | tee n1.etc/key.accepted/bad >g2.etc/key.accepted/bad
    wait_for says g2 'cluster keys stay as they were.*key.accepted/bad: too short'
    rm g2.etc/key.accepted/bad
    key_step 2 g1 n2
    hand_over g1 g2
    grep -q 'cluster keys stay as they were' n1.log
    rm n1.etc/key.accepted/bad
    key_step 2 g2 n1 n3
    wait_for is_silent_on_keys g1
    wait_for is_silent_on_keys g2
    key_step 3 g1 g2 n1 n2 n3
    hand_over g2 g1
    stop_load_without_stall
    expect_json "$(<load.json)" '.reconnects == 0'

    # The old key is refused, and a gateway that has only ever seen the new one can open the secrets.
    GATEWAY=stale start_reod --cache 32M --key-file key
    expect_failure 'keys differ' on stale ctl pool create late --code raid0 "${MEMBERS[0]}"
    stop g2
    gateway_up g2
    wait_for host_logs_in ann "${PATH_TO[g2]}"
    stop g1
    wait_for owner_is g2
    on g2 ctl volume create tank/small --size 1M
    on g2 ctl replication create tank/small --to far:vault --every 1h
    on g2 ctl replication run tank/small --wait
    other ctl volume show vault/small
}

run_tests "$@"
