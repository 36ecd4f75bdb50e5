#!/bin/bash
# Tokens and replication in a cluster.
# shellcheck source=tests/cluster/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=tests/e2e/sites.sh
source "$ROOT/tests/e2e/sites.sh"

# The cluster sends tank/vol to a lone gateway, and receives tank/back from it, so one failover hits both roles.
test_replication_follows_a_failover_on_either_side() {
    local back
    empty_cluster_up tls_gateway_up
    make_tank g1 g2
    owner_is g1
    load --fill "${PATH_TO[g2]}"

    on g2 ctl token create brief --role admin >brief.token
    on g1 ctl --token-file brief.token status
    on g2 ctl --token-file brief.token volume create tank/small --size 1M
    expect_equal "$(on g2 query '.items[0].token' event list)" brief
    on g1 ctl token revoke brief
    expect_failure 'missing or wrong' on g2 ctl --token-file brief.token status

    other start_site
    other ctl pool create vault --code mirror "$(new_disk far0)" "$(new_disk far1)"
    other ctl volume create vault/back --size 8M
    back=$(other export_url vault/back)
    LOAD=back load --fill "$back"
    other ctl token create near --role receive >near.token
    on g1 ctl token create far --role receive >far.token
    link_up "${API_PORT[other]}"
    on g1 add_remote far near.token "$LINK_PORT"
    other add_remote near far.token "${API_PORT[g1]}" "${API_PORT[g2]}"
    expect_failure 'receive token' on g2 ctl --token-file far.token volume list
    etcd_values >values
    expect_match "$(<values)" '"urls"'
    expect_equal "$(grep -cF -f near.token -f far.token values || true)" 0

    allow 10
    on g2 ctl volume create tank/named --size 1M >/dev/null
    on g2 ctl replication create tank/named --to far:vault --as renamed --every 1h # not the name of a pool, as in an import
    on g2 ctl replication delete tank/named
    on g2 ctl replication create tank/vol --to far:vault --every 1h
    other ctl replication create vault/back --to near:tank --every 1s --bandwidth 64K
    wait_for link_stands_still
    other wait_for replication_is '.offset > 0'
    crash g1
    allow_all
    wait_for owner_is g2
    other wait_for pool_is vault 'any(.problems[]; .kind == "replication-lag")'
    expect_match "$(other ctl status || true)" 'Next: .*replication set vault/back with another --bandwidth'
    other ctl replication set vault/back --bandwidth 0 --every 1h
    on g2 wait_for has_arrived
    on g2 replication_is ".resumed_offset >= $((4 << 20))"
    load "$(other export_url vault/vol)"
    other ctl replication run vault/back --wait
    LOAD=back load "$(on g2 export_url tank/back)"

    # g1 answers again, and passes the streams on to the owner.
    tls_gateway_up g1
    wait_for gateways_are_up g1 2
    LOAD=back load --requests 20 "$back"
    other ctl replication run vault/back --wait
    LOAD=back load "$(on g2 export_url tank/back)"
    expect_equal "$(on g1 query '.replications[].volume' replication list)" tank/vol
    expect_failure 'is replicated to far' on g1 ctl remote remove far
}

run_tests "$@"
