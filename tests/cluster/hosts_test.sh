#!/bin/bash
# Hosts in a cluster.
# shellcheck source=tests/cluster/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=tests/e2e/hosts.sh
source "$ROOT/tests/e2e/hosts.sh"

test_a_host_holds_on_every_gateway() {
    cluster_up
    on g2 create_host ann
    on g1 create_host bob
    on g2 ctl target set tank/vol --allow-host ann --allow-host bob
    host_logs_in ann "${PATH_TO[g1]}"
    wait_for host_logs_in ann "${PATH_TO[g2]}"
    expect_failure 'Authentication failure' as_user bob log_in ann "${PATH_TO[g2]}"
    expect_failure 'target tank/vol allows host bob' on g2 ctl host delete bob
    on g1 ctl host delete bob --force
    expect_failure 'not found' host_logs_in bob "${PATH_TO[g2]}"
    etcd_values >values
    grep -q "$IQN:ann" values
    expect_no_secret_in values g1 g2 g1.log g2.log

    stop g2
    gateway_up g2
    wait_for host_logs_in ann "${PATH_TO[g2]}"
}

run_tests "$@"
