#!/bin/bash
# Partitions. Each test has a private network: etcd, the nodes and the initiators on a bridge, and each gateway
# in a namespace of its own, where nftables drops its packets.
# shellcheck source=tests/e2e/own_network.sh
source "$(dirname "$0")/../e2e/own_network.sh"
# shellcheck source=tests/cluster/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=tests/e2e/api.sh
source "$ROOT/tests/e2e/api.sh"

NET=10.77.0

inside() {
    nsenter "--net=${NAMESPACE[$1]}" "${@:2}"
}

has_own_network() {
    [[ $(readlink "${NAMESPACE[$1]}") != "$(readlink /proc/self/ns/net)" ]]
}

network_up() {
    local host name
    ip link set lo up
    ip link add name hub type bridge
    for host in 1 11 12 13; do ip address add "$NET.$host/24" dev hub; done
    ip link set hub up
    for name in g1 g2; do
        start "net-$name" unshare --net sleep infinity
        NAMESPACE[$name]=/proc/${PIDS[net-$name]}/ns/net ADDRESS[$name]=$NET.2${name#g}
        wait_for has_own_network "$name"
        ip link add name "to-$name" type veth peer name wire netns "${PIDS[net-$name]}"
        ip link set "to-$name" master hub up
        inside "$name" ip -batch - <<<"link set lo up
            address add ${ADDRESS[$name]}/24 dev wire
            link set wire up"
    done
}

# block GATEWAY input|output MATCH: it drops such packets, and only those.
block() {
    inside "$1" nft "add table ip cut; add chain ip cut $2 { type filter hook $2 priority 0; }; add rule ip cut $2 $3 drop"
}

heal() {
    inside "$1" nft delete table ip cut
}

test_an_owner_that_cannot_reach_etcd_gives_way() {
    network_up
    cluster_up
    start_load --path-timeout 2 "${PATH_TO[g1]}" "${PATH_TO[g2]}"
    block g1 output "tcp dport ${ETCD_PORT[e1]}"
    wait_for owner_is g2
    wait_for_load
    heal g1
    wait_for gateways_are_up g1 2
    stop_load_without_stall
    wait_for_lun "${PATH_TO[g1]}"
    load "${PATH_TO[g1]}"
    owner_is g2 g1

    # Its renewals arrive and the answers do not, so it must let the lease run out itself.
    start_load "${PATH_TO[g1]}"
    block g2 input "tcp sport ${ETCD_PORT[e1]}"
    wait_for owner_is g1
    wait_for_load
    heal g2
    stop_load
    on g1 expect_clean_scrub
}

test_an_owner_that_loses_nodes_goes_around_them_or_hands_over() {
    network_up
    cluster_up
    start_load "${PATH_TO[g2]}"
    block g1 input "ip saddr $NET.11"
    wait_for on g1 pool_is tank '.state == "degraded"'
    wait_for_load
    heal g1
    wait_for on g1 pool_is tank '.state == "healthy" and .owner == "g1"'
    stop_load_without_stall

    start_load "${PATH_TO[g2]}"
    block g1 output "ip daddr $NET.11-$NET.13"
    wait_for owner_is g2
    wait_for_load
    heal g1
    stop_load
    on g2 expect_clean_scrub
}

test_gateways_cut_off_from_each_other_leave_the_pool_in_place() {
    local epoch
    network_up
    cluster_up
    epoch=$(on g1 query '.pools[0].epoch' cluster status)
    start_load "${PATH_TO[g2]}"
    on g1 ctl snapshot create tank/vol@then
    block g1 output "ip daddr ${ADDRESS[g2]}"
    on g1 expect_failure 'cannot tell who is connected to gateway g2' ctl snapshot rollback tank/vol@then --yes
    wait_for grep -q 'cannot reach gateway g1' g2.log
    on g2 expect_exit 2 ctl status
    expect_match "$SAID" '^tank  UNAVAILABLE  serving nothing$'
    expect_match "$SAID" 'not served through gateway g2, which cannot reach its owner'
    heal g1
    wait_for_load
    stop_load
    cluster_is g2 ".pools[0].epoch == $epoch"
}

test_a_saturated_network_ejects_no_one() {
    network_up
    cluster_up
    # Slow enough that what is queued for the members takes longer to send than a node may be silent.
    inside g1 tc qdisc add dev wire root handle 1: htb default 1
    inside g1 tc class add dev wire parent 1: classid 1:1 htb rate 8mbit quantum 1514
    inside g1 tc qdisc add dev wire parent 1:1 bfifo limit 128k
    load --size 4M --fill --no-verify "${PATH_TO[g1]}"
    on g1 ctl pool wait tank
    inside g1 tc qdisc del dev wire root
    load "${PATH_TO[g1]}"
    on g1 expect_pool tank '.owner == "g1" and .state == "healthy" and ([.members[].errors[]] | add) == 0'
    expect_json "$(on g1 ctl --json event list)" '[.items[] | select(.kind == "member-out")] == []'
}

run_tests "$@"
