#!/bin/bash
# Usage: deploy/cluster/demo.sh BIN_DIRECTORY DEMO_DIRECTORY
# Runs etcd, three nodes and two gateways on loopback addresses until it is interrupted.
# A second run finds the data of the first.
set -euo pipefail

bin=$(realpath "$1")
mkdir -p "$2"
cd "$2"
export PATH=$bin:$PATH:/usr/sbin:/sbin
declare -A pids=()

exec {lock}>lock
flock -n "$lock" || { echo "The cluster in $PWD is already running." >&2 && exit 1; }

# The pool remembers where its nodes are, so the ports are chosen once: seven free ones in a row.
if [[ ! -s first-port ]]; then
    port=${DEMO_CLUSTER_PORT:-7370}
    while [[ -n $(ss -Htln "sport >= :$port and sport < :$((port + 7))") ]]; do port=$((port + 10)); done
    echo "$port" >first-port
fi
read -r port <first-port
etcd=http://127.0.0.1:$port peer=http://127.0.0.1:$((port + 1)) node_port=$((port + 2))
[[ -s key ]] || (umask 077 && head -c 32 /dev/urandom | base64 >key)

launch() {
    "${@:2}" >"$1.log" 2>&1 {lock}>&- &
    pids[$1]=$!
}

# Gateways first, while they can still close the pool.
stop_everything() {
    local name
    for name in g2 g1 n1 n2 n3 etcd; do
        kill -CONT "${pids[$name]:-none}" 2>/dev/null || continue
        kill -TERM "${pids[$name]}"
        wait "${pids[$name]}" || true
    done
}
trap stop_everything EXIT
trap 'exit 0' INT TERM HUP
set -m # so that Ctrl-C reaches this script alone

await() {
    local name
    until "$@" >/dev/null 2>&1; do
        for name in "${!pids[@]}"; do
            if ! kill -0 "${pids[$name]}" 2>/dev/null; then
                echo "$name did not start. Its log, $PWD/$name.log, ends:" >&2
                tail "$name.log" >&2
                exit 1
            fi
        done
        ((SECONDS < 90)) || { echo "The cluster did not come up. See the logs in $PWD." >&2 && exit 1; }
        sleep 0.1
    done
}

ctl() {
    reoctl --state-dir "$PWD/$1" "${@:2}"
}

both_gateways_are_up() {
    ctl g1 --json cluster status | jq -e '.quorum and ([.gateways[] | select(.state != "down")] | length) == 2'
}

launch etcd env ETCD_UNSUPPORTED_ARCH="$(dpkg --print-architecture 2>/dev/null)" etcd --data-dir etcd \
    --initial-cluster "default=$peer" --listen-peer-urls "$peer" --initial-advertise-peer-urls "$peer" \
    --listen-client-urls "$etcd" --advertise-client-urls "$etcd"
members=()
for n in 1 2 3; do
    truncate -s '>4G' "n$n"-disk{0,1}
    launch "n$n" reo-node --listen "127.0.0.1$n:$node_port" --key-file key d0="n$n-disk0" d1="n$n-disk1"
    members+=("reo://127.0.0.1$n:$node_port/"d{0,1})
done
for n in 1 2; do
    launch "g$n" reod --state-dir "$PWD/g$n" --name "g$n" --etcd "$etcd" --key-file key \
        --iscsi "127.0.0.2$n:$((port + 2 + n))" --api "127.0.0.1:$((port + 4 + n))"
done
set +m
for n in 1 2 3; do await grep -q serving "n$n.log"; done
await both_gateways_are_up

if [[ $(ctl g1 --json cluster status | jq 'any(.pools[]; .name == "demo")') == false ]]; then
    ctl g1 pool create demo --code rdp "${members[@]}" >/dev/null
fi
await ctl g1 volume list demo
ctl g1 volume show demo/vol >/dev/null 2>&1 || ctl g1 volume create demo/vol --size 8G >/dev/null
[[ -n $(ctl g1 --json volume show demo/vol | jq -r '.url // empty') ]] ||
    ctl g1 volume export demo/vol --allow 127.0.0.0/8 >/dev/null

echo
ctl g1 cluster status
cat <<END

An 8 GiB LUN on three nodes of two disks, of which any one node may fail. It has two paths:

  $(ctl g1 --json volume show demo/vol | jq -r .url)
  $(ctl g2 --json volume show demo/vol | jq -r .url)

Manage it through either gateway, from another terminal:
  export REO_STATE_DIR=${PWD@Q}/g2 PATH=${bin@Q}:\$PATH
  reoctl status; reoctl gateway drain g1

Break it:
  kill -9 ${pids[g1]}      # gateway g1
  kill -STOP ${pids[n1]}   # node n1; -CONT brings it back

Ctrl-C stops it. The data stays until $PWD is removed.
END
wait
