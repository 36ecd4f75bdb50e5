#!/bin/bash
# Several gateways on a real etcd.
# shellcheck source=tests/cluster/lib.sh
source "$(dirname "$0")/lib.sh"

COUNTER=30000 # a block past the range of the loads
HALF=$((6 << 20))

test_the_other_gateway_serves_after_the_owner_is_killed() {
    local name held
    cluster_up
    on g1 ctl volume create tank/held --size 1M >/dev/null
    echo a-long-enough-secret >secret
    held=$(on g2 export_url tank/held --chap-user holder --chap-secret-file secret)
    expect_failure 'uthentication' reo-probe iqn.2026-01.org.reo:holder "$held" get=0
    held=${held/:\/\//://holder%a-long-enough-secret@}
    reo-probe iqn.2026-01.org.reo:holder "$held" reserve=77 put=0,5
    name=$(probe g1 path | cut -d' ' -f1)
    expect_equal "$(probe g1 path), $(probe g2 path)" "$name optimised, $name non-optimised"

    start_load --size "$HALF" "${PATH_TO[g1]}" "${PATH_TO[g2]}"
    LOAD=forwarded start_load --offset "$HALF" --size "$HALF" "${PATH_TO[g2]}"
    crash g1
    wait_for owner_is g2
    wait_for_load
    LOAD=forwarded stop_load_without_stall
    expect_json "$(cat forwarded.json)" '.reconnects == 0'
    stop_load_without_stall
    expect_equal "$(reo-probe iqn.2026-01.org.reo:other "$held" reservation get=0)" $'77\n5'
    expect_failure 'reservation conflict' reo-probe iqn.2026-01.org.reo:other "$held" put=0,6

    # It returns with an empty state directory, learns the pool, and leaves it where it is.
    rm -r g1
    gateway_up g1
    wait_for_lun "${PATH_TO[g1]}"
    load "${PATH_TO[g1]}"
    owner_is g2 g1
    expect_equal "$(probe g1 path), $(probe g2 path)" "$name non-optimised, $name optimised"
}

test_a_thawed_owner_changes_nothing_and_reads_nothing_stale() {
    local step before
    cluster_up
    probe g1 put=0,1 put=64,1
    for step in put=0,2 get=64; do
        start "late-${step::3}" reo-probe "iqn.2026-01.org.reo:${step::3}" "${PATH_TO[g1]}" wait "$step"
        wait_for grep -q waiting "late-${step::3}.log"
    done
    start forwarded reo-probe iqn.2026-01.org.reo:zero "${PATH_TO[g2]}" wait zero=128 changes
    wait_for grep -q waiting forwarded.log
    start_load --offset "$HALF" --size "$HALF" --path-timeout 2 "${PATH_TO[g1]}" "${PATH_TO[g2]}"
    freeze g1
    kill -USR1 "${PIDS[late-put]}" "${PIDS[late-get]}" "${PIDS[forwarded]}"
    wait_for owner_is g2
    finish forwarded
    # A write without data is not carried out late either. Its repeat is turned back too if the takeover is slow.
    expect_match "$(<forwarded.log)" '^[1-9][0-9]* path changes'
    probe g2 put=0,3 put=64,3
    wait_for_load
    stop_load_without_stall
    on g2 ctl pool wait tank

    # With etcd and the new owner stopped, the old one cannot learn its fate, and only it could change a disk.
    before=$(probe g2 get=0 get=64)
    freeze e1 && freeze g2
    wait_for disks_are_still
    thaw g1
    wait_for grep -q 'stood still' g1.log
    finish late-put || true
    finish late-get || true
    disks_are_still || fail "the thawed owner wrote to a disk"
    thaw e1 && thaw g2
    if grep -qx 1 late-get.log; then fail "the thawed owner gave a stale read"; fi
    wait_for gateways_are_up g1 2
    wait_for_lun "${PATH_TO[g1]}"
    expect_equal "$(probe g1 get=0 get=64)" "$before"
    load "${PATH_TO[g1]}"
    on g1 expect_clean_scrub
}

# Whether no disk has been written since the last call.
disks_are_still() {
    stat -c %y "${DISKS[@]}" >times.new
    cmp -s times.new times.old || { mv times.new times.old && return 1; }
}

test_two_gateways_lose_no_update() {
    local name
    cluster_up
    # The loads meet in the middle of a stripe, and the counters' neighbours share their page.
    start_load --size 36K "${PATH_TO[g1]}"
    LOAD=forwarded start_load --offset 36K --size 36K "${PATH_TO[g2]}"
    for name in g1 g2; do
        start "count-$name" reo-probe "iqn.2026-01.org.reo:$name" "${PATH_TO[$name]}" "count=$COUNTER,150" \
            "count=$((COUNTER + ${name#g})),50"
    done
    finish count-g1
    finish count-g2
    stop_load
    LOAD=forwarded stop_load
    expect_equal "$(probe g2 "get=$COUNTER" "get=$((COUNTER + 1))" "get=$((COUNTER + 2))")" $'300\n50\n50'
    on g2 expect_clean_scrub
}

test_pools_spread_and_a_drained_gateway_hands_them_over() {
    cluster_up
    truncate -s 256M spare0 spare1
    start_node n4 "$NET.14" a=spare0
    start_node n5 "$NET.15" a=spare1
    local second=("reo://$NET.14:${NODE_PORT[n4]}/a" "reo://$NET.15:${NODE_PORT[n5]}/a")
    on g2 expect_failure 'exists' ctl pool create tank --code mirror "${second[@]}"
    on g1 expect_failure 'in use' ctl pool create vault --code mirror --force "${MEMBERS[0]}" "${second[0]}"
    on g1 ctl pool create vault --code mirror "${second[@]}" >/dev/null
    cluster_is g1 '[.pools[] | .name + "@" + .owner] == ["tank@g1", "vault@g2"]'
    expect_equal "$(on g1 query '[.items[].name] | join(" ")' pool list)" "tank vault"

    start_load "${PATH_TO[g1]}"
    on g2 expect_failure 'connected' ctl volume delete tank/vol --yes
    on g2 ctl gateway drain g1 >/dev/null
    cluster_is g2 '[.pools[].owner] == ["g2", "g2"] and .gateways[0].state == "drained"'
    wait_for_load
    on g1 expect_failure 'connected.*iqn' ctl volume delete tank/vol --yes
    on g1 expect_failure 'no other gateway' ctl gateway drain g2
    on g1 expect_failure 'no gateway' ctl gateway drain g9
    on g1 ctl gateway resume g1 >/dev/null
    stop g2
    wait_for owner_is g1
    wait_for_load
    stop_load_without_stall
    expect_json "$(cat load.json)" '.reconnects == 0'

    on g1 ctl pool release vault >/dev/null
    cluster_is g1 '[.pools[].name] == ["tank"]'
    on g1 ctl pool import vault "${second[@]}" >/dev/null
    on g1 ctl pool destroy vault --yes >/dev/null
    cluster_is g1 '[.pools[].name] == ["tank"]'
}

test_sessions_that_know_the_paths_are_told_when_they_change() {
    local name
    cluster_up
    for name in g1 g2; do
        start "on-$name" reo-probe "iqn.2026-01.org.reo:$name" "${PATH_TO[$name]}" path wait get=0 get=0 changes
    done
    start unaware reo-probe iqn.2026-01.org.reo:unaware "${PATH_TO[g1]}" get=0 wait get=0 changes
    for name in on-g1 on-g2 unaware; do wait_for grep -q waiting "$name.log"; done
    on g2 ctl gateway drain g1
    for name in g1 g2; do wait_for cluster_is "$name" '.pools[0].owner == "g2"'; done
    for name in on-g1 on-g2 unaware; do
        kill -USR1 "${PIDS[$name]}"
        finish "$name"
    done
    expect_equal "$(tail -qn 1 on-g1.log on-g2.log unaware.log | cut -c1 | xargs)" '1 1 0'
}

has_unread_request() {
    ss -Htn state established "sport = :$1" | grep -qv '^0 '
}

# The guard has looked at g1's own sessions, and waits for the frozen g2, when the initiator comes.
test_no_session_sees_both_sides_of_a_rollback() {
    local port
    cluster_up
    port=$(on g1 query '.gateways[1].address | split(":")[1]' cluster status)
    probe g1 put=0,1
    on g1 ctl snapshot create tank/vol@then
    probe g1 put=0,2
    wait_for on g1 sessions_are 0
    freeze g2
    start rollback reoctl --state-dir "$T/g1" snapshot rollback tank/vol@then --yes
    wait_for has_unread_request "$port"
    start late reo-probe iqn.2026-01.org.reo:late "${PATH_TO[g1]}" get=0 wait get=0
    finish rollback || expect_match "$(<rollback.log)" 'initiators are connected|cannot tell who is connected'
    wait_for grep -q waiting late.log
    kill -USR1 "${PIDS[late]}"
    finish late
    expect_equal "$(tail -n 1 late.log)" "$(head -n 1 late.log)"
}

test_a_gateway_that_joins_takes_its_share_once() {
    local owners='[.pools[] | .name + "@" + .owner] == ["tank@g1", "vault@g2"]' epochs
    plan_etcd e1
    etcd_up e1
    nodes_up
    gateway_up g1
    wait_for gateways_are_up g1 1
    on g1 ctl pool create tank --code raid5 "${MEMBERS[0]}" "${MEMBERS[2]}" "${MEMBERS[4]}"
    on g1 ctl pool create vault --code raid5 "${MEMBERS[1]}" "${MEMBERS[3]}" "${MEMBERS[5]}"
    on g1 ctl volume create vault/vol --size 16M
    URL=$(on g1 export_url vault/vol)
    start_load --rate 100 "$URL"
    gateway_up g2
    wait_for cluster_is g1 "$owners"
    epochs=$(on g1 query '[.pools[].epoch]' cluster status)
    wait_for_load 300
    stop_load_without_stall
    cluster_is g2 "$owners and [.pools[].epoch] == $epochs"
}

test_a_pool_with_a_local_member_fails_over_without_it() {
    empty_cluster_up
    mkdir at_g1
    MEMBERS=("$(new_disk at_g1/disk)" "${MEMBERS[0]}" "${MEMBERS[2]}" "${MEMBERS[4]}")
    make_tank g1 g2
    load --fill "${PATH_TO[g2]}"

    # CHAP is turned on at the last moment, so that g2 takes over a target whose secret it has never seen.
    on g1 ctl volume create tank/locked --size 1M
    start early reo-probe iqn.2026-01.org.reo:early "$(on g2 export_url tank/locked)" wait
    wait_for grep -q waiting early.log
    echo a-long-enough-secret >secret
    freeze g2
    on g1 ctl target set tank/locked --chap-user holder --chap-secret-file secret
    crash g1
    mv at_g1 out_of_reach
    thaw g2
    wait_for owner_is g2
    on g2 expect_pool tank '.state == "degraded" and .survives == 1'
    load --requests 300 "${PATH_TO[g2]}"
    expect_match "$(on g2 ctl status || true)" 'tank/locked is closed'
    PATIENCE=10 wait_for on g2 sessions_are 0
}

test_a_target_is_unavailable_and_not_gone_while_its_nodes_are_down() {
    local name
    cluster_up
    load --fill "${PATH_TO[g1]}"
    for name in g2 g1 n1 n2 n3; do stop "$name"; done
    gateway_up g1
    gateway_up g2
    for name in g1 g2; do wait_for login_is_told "$name" 'Service unavailable'; done
    for name in 1 2 3; do node_up "$name"; done
    for name in g1 g2; do wait_for_lun "${PATH_TO[$name]}"; done
    load "${PATH_TO[g2]}"
}

login_is_told() {
    [[ $(iscsi-inq "${PATH_TO[$1]}" 2>&1) == *"$2"* ]]
}

test_without_a_quorum_io_pauses_and_then_resumes() {
    local seen
    plan_etcd e1 e2 e3
    nodes_up
    gateway_up g1
    gateway_up g2
    cluster_is g1 '.quorum | not'
    etcd_up e1 && etcd_up e2 && etcd_up e3
    wait_for gateways_are_up g1 2
    make_tank g1 g2
    start_load "${PATH_TO[g1]}"

    crash e1
    wait_for_load
    crash e2
    wait_for cluster_is g1 '.quorum | not'
    seen=$(load_progress)
    on g1 expect_failure 'etcd' ctl volume create tank/more --size 1M
    expect_match "$(on g1 ctl status || true)" 'etcd'
    (($(load_progress) <= seen + 100)) || fail "I/O went on without a lease"
    etcd_up e1
    wait_for_load
    stop_load

    # Everything stops, and starts again in the least convenient order.
    crash g1 && crash g2 && crash e1 && crash e3 && crash n1 && crash n2 && crash n3
    gateway_up g2
    etcd_up e2 && etcd_up e3
    wait_for cluster_is g2 '.pools[0].owner == "g2"'
    node_up 1 && node_up 2 && node_up 3
    wait_for_lun "${PATH_TO[g2]}"
    load "${PATH_TO[g2]}"
}

test_etcd_is_reached_over_tls_and_bad_settings_are_named() {
    local name
    for name in trusted other; do
        openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj "/O=$name" -days 1 \
            -addext subjectAltName=IP:127.0.0.1 -keyout "$name.key" -out "$name.crt" 2>/dev/null
    done
    ETCD_SCHEME=https
    plan_etcd e1
    etcd_up e1 --cert-file trusted.crt --key-file trusted.key --client-cert-auth --trusted-ca-file trusted.crt
    gateway_up g1 --etcd-ca trusted.crt --etcd-cert trusted.crt --etcd-key trusted.key
    wait_for gateways_are_up g1 1
    gateway_up g2 --etcd-ca other.crt --etcd-cert trusted.crt --etcd-key trusted.key
    wait_for grep -q certificate g2.log
    cluster_is g2 '.quorum | not'
    gateway_up twin --name g1 --etcd-ca trusted.crt --etcd-cert trusted.crt --etcd-key trusted.key
    wait_for grep -q 'the name g1 is held' twin.log
    expect_failure 'not a URL' reod --state-dir bad --iscsi 127.0.0.1:0 --api 127.0.0.1:0 --name g3 \
        --key-file key --etcd "$ETCD,127.0.0.1"

    # Its files are read again: a client certificate that etcd refuses is replaced while the gateway runs.
    cp other.crt client.crt && cp other.key client.key && cp other.crt ca.crt
    gateway_up g4 --etcd-ca ca.crt --etcd-cert client.crt --etcd-key client.key
    wait_for grep -q certificate g4.log
    cp trusted.crt client.crt && cp trusted.key client.key && cp trusted.crt ca.crt
    wait_for gateways_are_up g4 2
}

test_the_demo_cluster_serves_through_both_gateways() {
    local paths
    start demo env DEMO_CLUSTER_PORT=$((12000 + SRANDOM % 700 * 10)) "$ROOT/deploy/cluster/demo.sh" "$BIN" demo
    wait_until_ready demo grep -q Ctrl-C demo.log
    mapfile -t paths < <(grep -o 'iscsi://.*' demo.log)
    load --size 1M --fill "${paths[0]}"
    load "${paths[1]}"
    stop demo
}

run_tests "$@"
