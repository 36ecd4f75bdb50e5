#!/bin/bash
# What the pools and sessions of several gateways share.
# shellcheck source=tests/cluster/lib.sh
source "$(dirname "$0")/lib.sh"

test_stalled_pool_does_not_block_the_way_to_its_owner() {
    local well flood
    plan_etcd e1
    etcd_up e1
    gateway_up g1
    wait_for gateways_are_up g1 1
    GATEWAY=g1
    serve raid5 3
    ctl pool create well --code raid0 "$(new_disk w0)" >/dev/null
    ctl volume create well/vol --size 16M >/dev/null
    well=$(export_url well/vol)
    gateway_up g2
    URL=${URL/${ISCSI_PORT[g1]}/${ISCSI_PORT[g2]}} well=${well/${ISCSI_PORT[g1]}/${ISCSI_PORT[g2]}}
    wait_for_lun "$URL"
    wait_for_lun "$well"
    qemu-io -f raw -c 'write 0 1M' "$URL" >/dev/null

    stall_tank
    for flood in flood{1..3}; do start_flood "$flood" "$URL" 120 512; done
    wait_for on g2 commands_reach 300
    qemu-io -f raw -c 'write -P 5 0 1M' -c 'read -P 5 0 1M' "$well" >/dev/null
    expect_equal "$(query .export.errors volume show tank/vol)" 0 # no hold had to run out for that
    revive_tank
    expect_floods_end flood{1..3}
}

test_streams_pass_through_a_gateway_that_is_not_the_owner() {
    cluster_up
    load --size 8M --fill "${PATH_TO[g1]}"
    on g2 ctl snapshot create tank/vol@a
    on g2 ctl snapshot send tank/vol@a --output far
    on g1 ctl snapshot send tank/vol@a | cmp - far
    on g2 ctl snapshot receive tank/copy --input far
    load --size 8M "$(on g1 export_url tank/copy)"
}

run_tests "$@"
