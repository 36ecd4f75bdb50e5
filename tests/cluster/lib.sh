# shellcheck shell=bash disable=SC2034
# Nodes, etcd and gateways for the cluster tests, on top of the end-to-end harness.
# shellcheck source=tests/scsi/lib.sh
source "$(dirname "${BASH_SOURCE[0]}")/../scsi/lib.sh"

NET=127.0.0 # node nN is at $NET.1N, and etcd at $NET.1
STALL_MS_MAX=10000
declare -A ETCD_PORT=() ETCD_PEER_PORT=() ADDRESS=() NAMESPACE=() PATH_TO=()

# node_up N: node nN, with two disks.
node_up() {
    start_node "n$1" "$NET.1$1" "a=$T/d$((2 * $1 - 2))" "b=$T/d$((2 * $1 - 1))"
}

# Three nodes. Their disks' locations are left in MEMBERS.
nodes_up() {
    local n
    make_disks 6
    MEMBERS=()
    for n in 1 2 3; do
        node_up "$n"
        MEMBERS+=("reo://$NET.1$n:${NODE_PORT[n$n]}/"{a,b})
    done
}

# plan_etcd NAME...: chooses the ports of an etcd cluster, and sets ETCD to its URLs.
plan_etcd() {
    local name
    ETCD='' ETCD_PEERS=''
    for name; do
        ETCD_PORT[$name]=$(free_port) ETCD_PEER_PORT[$name]=$(free_port)
        ETCD+=${ETCD:+,}${ETCD_SCHEME:-http}://$NET.1:${ETCD_PORT[$name]}
        ETCD_PEERS+=${ETCD_PEERS:+,}$name=http://$NET.1:${ETCD_PEER_PORT[$name]}
    done
}

# etcd_up NAME [OPTION]...
etcd_up() {
    local client=${ETCD_SCHEME:-http}://$NET.1:${ETCD_PORT[$1]} peer=http://$NET.1:${ETCD_PEER_PORT[$1]}
    IGNORES_SIGTERM+=("$1") # without a quorum it takes its time
    start "$1" env ETCD_UNSUPPORTED_ARCH="$(dpkg --print-architecture 2>/dev/null)" etcd --name "$1" \
        --data-dir "$T/$1.etcd" --initial-cluster "$ETCD_PEERS" --unsafe-no-fsync \
        --listen-client-urls "$client" --advertise-client-urls "$client" \
        --listen-peer-urls "$peer" --initial-advertise-peer-urls "$peer" "${@:2}"
}

# Every value in etcd.
etcd_values() {
    curl -sS "$ETCD/v3/kv/range" -d "{\"key\": \"$(printf /reo/ | base64)\", \"range_end\": \"$(printf /reo0 | base64)\"}" |
        jq -r '.kvs[].value | @base64d'
}

# on GATEWAY COMMAND...
on() {
    local GATEWAY=$1 RUN_AS=()
    [[ -z ${NAMESPACE[$1]:-} ]] || RUN_AS=(nsenter "--net=${NAMESPACE[$1]}")
    "${@:2}"
}

start_clustered_reod() {
    local address=${ADDRESS[$GATEWAY]:-127.0.0.1}
    : "${ISCSI_PORT[$GATEWAY]:=$(free_port)}" "${API_PORT[$GATEWAY]:=$(free_port)}"
    wait_for is_not_listening "${ISCSI_PORT[$GATEWAY]}"
    start "$GATEWAY" "${RUN_AS[@]}" reod --state-dir "$T/$GATEWAY" --iscsi "$address:${ISCSI_PORT[$GATEWAY]}" \
        --api "127.0.0.1:${API_PORT[$GATEWAY]}" --cache 32M --key-file "$(key_file)" --etcd "$ETCD" \
        --name "$GATEWAY" "$@"
    wait_until_ready "$GATEWAY" ctl cluster status
}

# gateway_up NAME [OPTION]...
gateway_up() {
    on "$1" start_clustered_reod "${@:2}"
}

# nbd_gateway_up NAME
nbd_gateway_up() {
    on "$1" nbd_option
    gateway_up "$1" "$NBD_OPTION"
}

# cluster_is GATEWAY JQ_CONDITION
cluster_is() {
    expect_json "$(on "$1" ctl --json cluster status)" "$2" &
    wait $!
}

# gateways_are_up ASKED COUNT
gateways_are_up() {
    cluster_is "$1" ".quorum and ([.gateways[] | select(.state == \"up\")] | length) == $2"
}

owner_is() {
    on "${2:-$1}" pool_is tank ".owner == \"$1\" and .state != \"unavailable\""
}

# make_tank GATEWAY...: the pool "tank" and its LUN, which each gateway serves at ${PATH_TO[GATEWAY]}.
make_tank() {
    local name
    on "$1" ctl pool create tank --code rdp "${MEMBERS[@]}" >/dev/null
    on "$1" ctl volume create tank/vol --size 16M >/dev/null
    on "$1" ctl volume export tank/vol --allow "$NET.0/24" >/dev/null
    for name; do
        PATH_TO[$name]=$(on "$name" query .url volume show tank/vol)
        wait_for_lun "${PATH_TO[$name]}"
    done
}

# tls_gateway_up NAME: for tests that source tests/e2e/sites.sh too.
tls_gateway_up() {
    [[ -f cert.pem ]] || make_certificate
    gateway_up "$1" "${TLS[@]}"
}

# empty_cluster_up [FUNCTION]: one etcd, three nodes, and the gateways g1 and g2, which that function starts.
empty_cluster_up() {
    plan_etcd e1
    etcd_up e1
    nodes_up
    "${1:-gateway_up}" g1
    "${1:-gateway_up}" g2
    wait_for gateways_are_up g1 2
}

# The same with the pool "tank", which g1 owns.
cluster_up() {
    empty_cluster_up gateway_up
    make_tank g1 g2
    owner_is g1
}

# probe GATEWAY STEP...: see reo-probe.
probe() {
    reo-probe iqn.2026-01.org.reo:probe "${PATH_TO[$1]}" "${@:2}"
}

freeze() {
    kill -STOP "${PIDS[$1]}"
}

thaw() {
    kill -CONT "${PIDS[$1]}"
}

# Stops the load, which fails on any error or wrong byte, and checks its longest wait.
stop_load_without_stall() {
    stop_load
    echo "longest wait: $(jq .longest_ms "$T/$LOAD.json") ms"
    expect_json "$(cat "$T/$LOAD.json")" ".errors == 0 and .longest_ms <= $STALL_MS_MAX"
}

expect_clean_scrub() {
    wait_for pool_is tank '.state == "healthy"'
    ctl pool scrub tank --wait >/dev/null
    expect_pool tank '.lost_bytes == 0 and ([.members[].errors.checksum] | add) == 0'
}
