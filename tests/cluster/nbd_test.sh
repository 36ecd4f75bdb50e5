#!/bin/bash
# NBD through the gateways of a cluster.
# shellcheck source=tests/cluster/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=tests/e2e/nbd.sh
source "$ROOT/tests/e2e/nbd.sh"

busy_has_writes() {
    (($(query .nbd_export.io.writes volume show tank/busy) > 100))
}

test_a_connection_outlasts_the_owner() {
    empty_cluster_up nbd_gateway_up
    make_tank g1 g2
    owner_is g1
    GATEWAY=g2
    ctl volume set tank/vol sync=standard >/dev/null
    local far near snapshot
    far=$(nbd_url tank/vol)
    near=$(on g1 query .nbd_url volume show tank/vol)
    expect_equal "$far $near" "nbd://127.0.0.1:${NBD_PORT[g2]}/tank/vol nbd://127.0.0.1:${NBD_PORT[g1]}/tank/vol"
    ctl snapshot create tank/vol@a >/dev/null
    nbd_python "$near" 'h.pwrite(b"\x05" * 4096, 15 << 20)'
    ctl snapshot create tank/vol@b >/dev/null
    snapshot=$(nbd_url tank/vol@b)
    wait_for nbdinfo --size "$snapshot"
    expect_equal "$(extents "$snapshot" qemu:dirty-bitmap:a)" '15728640+4096:1'
    expect_equal "$(extents "$far")" '15728640+4096:0'

    hold_nbd idle "$far"
    expect_failure 'nbd \(127.0.0.1\) on the NBD export tank/vol' on g1 ctl volume unexport tank/vol --nbd
    probe g1 reserve=7 >/dev/null
    expect_failure 'not permitted' nbd_python "$far" 'h.pwrite(bytes(512), 0)'
    ctl volume create tank/busy --size 16M >/dev/null
    ctl volume set tank/busy sync=standard >/dev/null
    local busy
    busy=$(nbd_url tank/busy)
    wait_for nbdinfo --size "$busy"
    start writer verified_fio "$busy" --size 16m --bsrange 4k-16k --rate_iops 500 --fsync 50
    wait_until_ready writer busy_has_writes
    crash g1
    finish writer || fail "$(cat fio.log)"
    owner_is g2
    READ_ONLY=1 nbd_io "$far" 'read -P 5 15m 4k'
    ! has_ended idle || fail "the idle client was hung up on"
}

# A limit only ever slows, so the least time that this takes holds on any machine. Each client alone would need a third.
test_a_limit_binds_over_protocols_and_gateways_together() {
    empty_cluster_up nbd_gateway_up
    make_tank g1 g2
    local far began name
    far=$(on g2 nbd_url tank/vol)
    wait_for nbdinfo --size "$far"
    on g2 ctl volume set tank/vol iops-max=300 >/dev/null
    began=${EPOCHREALTIME/./}
    for name in g1 g2; do
        start "through-$name" qemu-img bench -f raw -c 200 -d 8 -s 4k "${PATH_TO[$name]}"
    done
    qemu-img bench -f raw -c 200 -d 8 -s 4k "$far" >/dev/null
    finish through-g1
    finish through-g2
    ((${EPOCHREALTIME/./} - began > 1800000)) || fail 'the limit did not bind'
}

run_tests "$@"
