#!/bin/bash
# An etcd that is down, is full or has users, and what operators are told of it.
# shellcheck source=tests/cluster/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=tests/e2e/witnesses.sh
source "$ROOT/tests/e2e/witnesses.sh"

# tell_etcd PATH JSON: under $ETCD_TOKEN, if that is set.
tell_etcd() {
    curl -sS --fail-with-body ${ETCD_TOKEN:+-H "Authorization: $ETCD_TOKEN"} --data-binary "$2" "$ETCD/v3/$1"
}

# etcd_alarm ACTIVATE|DEACTIVATE: the alarm that etcd raises when it reaches its quota.
etcd_alarm() {
    tell_etcd maintenance/alarm "{\"action\": \"$1\", \"memberID\": \"1\", \"alarm\": \"NOSPACE\"}"
}

# etcd_requests METHOD
etcd_requests() {
    curl -sS "$ETCD/metrics" | awk -v method="\"$1\"" '/^grpc_server_started_total/ && index($0, method) { print $2 }'
}

# expect_paced METHOD COUNT SINCE: since that time and count, etcd has had at most 20 a second.
expect_paced() {
    local requests=$(($(etcd_requests "$1") - $2))
    ((requests <= 20 * (SECONDS - $3 + 1))) || fail "$requests times $1 in $((SECONDS - $3)) s"
}

test_an_etcd_that_is_full_or_down_and_a_failover_are_told_everywhere() {
    local requests since
    plan_etcd e1
    etcd_up e1
    nodes_up
    gateway_up g1 --alert-command "$(alert_command)"
    gateway_up g2 --alert-command "$(alert_command)"
    wait_for gateways_are_up g1 2
    make_tank g1 g2
    probe g1 put=0,1 put=4096,7
    GATEWAY=g1
    open_dashboard
    expect_all_clear

    etcd_alarm ACTIVATE
    expect_witnesses etcd-unwritable warning 'no pool can fail over.*space exceeded'
    requests=$(etcd_requests Txn) since=$SECONDS
    crash n1
    start writer reo-probe iqn.2026-01.org.reo:writer "${PATH_TO[g1]}" put=0,2
    expect_outage awaiting-etcd 'NO WRITES' reads 'Writes to tank wait until etcd'
    expect_match "$SAID" 'Next: .*etcdctl alarm disarm'
    expect_equal "$(probe g2 get=4096)" 7
    on g2 expect_failure 'space exceeded' ctl volume create tank/more --size 1M
    expect_paced Txn "$requests" "$since"
    etcd_alarm DEACTIVATE
    finish writer
    node_up 1
    expect_all_clear # without member clear

    etcd_alarm ACTIVATE
    GATEWAY=g2
    open_dashboard
    crash g1
    expect_witnesses no-owner critical 'tank is between two owners'
    expect_match "$(head -n 1 <<<"$SAID")" '^tank  UNAVAILABLE  serving nothing$'
    expect_match "$(ctl pool list)" '^tank +unavailable'
    etcd_alarm DEACTIVATE
    wait_for grep '^failover|tank|gateway g2 has taken over from gateway g1$' alerts
    wait_for grep '^gateway-down||Gateway g1 is down' alerts
    api 200 GET /metrics
    expect_match "$REPLY" '^reo_cluster_failovers_total\{\} 1$'
    expect_equal "$(probe g2 get=0)" 2

    crash e1
    expect_outage no-lease UNAVAILABLE nothing 'g2 has no lease in etcd'
    expect_match "$REPLY" '^reo_cluster_quorum\{\} 0$'
    etcd_up e1
    wait_for grep '^resolved||.*g2 has no lease' alerts
    expect_pool tank '.serving == "all"'
}

# grant READ|READWRITE: to the role "reo", on REO's keys.
grant() {
    as_root auth/role/grant "$(jq -n --arg permType "$1" \
        '{name: "reo", perm: {$permType, key: ("/reo/" | @base64), range_end: ("/reo0" | @base64)}}')"
}

as_root() {
    ETCD_TOKEN=$(tell_etcd auth/authenticate '{"name": "root", "password": "root"}' | jq -r '.token // ""' || true) \
        tell_etcd "$@"
}

make_users() {
    local name
    for name in root reo; do
        tell_etcd auth/role/add "{\"name\": \"$name\"}"
        tell_etcd auth/user/add "{\"name\": \"$name\", \"password\": \"$name\"}"
        tell_etcd auth/user/grant "{\"user\": \"$name\", \"role\": \"$name\"}"
    done
    as_root auth/user/changepw "$(jq -n --arg password "$1" '{name: "reo", $password}')"
}

# status_says GATEWAY REGEX
status_says() {
    local said
    said=$(on "$1" ctl status || true)
    grep -Eq "$2" <<<"$said" || { echo "$said" && return 1; }
}

logins_reach() {
    (($(etcd_requests Authenticate) >= $1))
}

test_an_etcd_with_users_is_used_through_expiry_and_its_refusals_are_named() {
    local password=' sécret "one" ' login=(--etcd-user reo --etcd-password-file password) epoch
    openssl ecparam -name prime256v1 -genkey -noout -out token.key
    plan_etcd e1
    etcd_up e1 --bcrypt-cost 4 --auth-token jwt,priv-key=token.key,sign-method=ES256,ttl=2s
    wait_for tell_etcd maintenance/status '{}'
    make_users "$password"
    grant READWRITE
    printf '%s\r\n' "$password" >password
    GATEWAY=g1
    gateway_up g1 "${login[@]}"
    wait_for gateways_are_up g1 1
    serve mirror 2
    epoch=$(query '.pools[0].epoch' cluster status)
    start_load --rate 100 "$URL"

    # Users are turned on under load, and then tokens expire.
    tell_etcd auth/enable '{}'
    gateway_up g2
    wait_for status_says g2 'Next: start reod with --etcd-user and --etcd-password-file'
    expect_match "$(on g2 ctl status | head -n 1)" '^CRITICAL'
    expect_match "$(on g2 ctl cluster status)" 'Cause: etcd asks for a user and a password'
    stop g2
    wait_for logins_reach $(($(etcd_requests Authenticate) + 2))
    ctl member pull tank d0

    echo wrong >other
    gateway_up g2 --etcd-user reo --etcd-password-file other
    wait_for status_says g2 'etcd does not accept the user reo with the password in other'
    cp password other
    wait_for gateways_are_up g2 2

    grant READ
    wait_for status_says g1 'Next: .*grant-permission ROLE --prefix=true readwrite /reo/'
    grant READWRITE
    as_root auth/disable '{}'
    ctl member insert tank d0
    wait_for ctl status
    stop_load
    cluster_is g1 ".pools[0].epoch == $epoch"
    if grep -F sécret g1.log g2.log; then fail 'the password is in a log'; fi

    printf 'one\ntwo\n' >password
    expect_failure 'should hold one line' reod --state-dir bad --iscsi 127.0.0.1:0 --api 127.0.0.1:0 --name g3 \
        --key-file key --etcd "$ETCD" "${login[@]}"
    expect_failure "etcd: '127.0.0.1:1' is not a URL" reod --state-dir bad --iscsi 127.0.0.1:0 --api 127.0.0.1:0 --name g3 \
        --key-file key --etcd htp://reo:secret@127.0.0.1:1
}

run_tests "$@"
