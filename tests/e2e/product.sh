# shellcheck shell=bash disable=SC2034
# REO's programs as tests use them. Functions act on the gateway named $GATEWAY, "reod" unless it is set:
# `GATEWAY=b start_reod --name b` and `GATEWAY=b ctl status` give a second one.

declare -A ISCSI_PORT=() API_PORT=() NBD_PORT=() NODE_PORT=()
GATEWAY=reod
RUN_AS=() # a command that the servers and reoctl are started through

# start_reod [OPTION]...: a restart keeps the state directory, $T/$GATEWAY, and the ports.
start_reod() {
    : "${ISCSI_PORT[$GATEWAY]:=$(free_port)}" "${API_PORT[$GATEWAY]:=$(free_port)}"
    wait_for is_not_listening "${ISCSI_PORT[$GATEWAY]}"
    start "$GATEWAY" "${RUN_AS[@]}" reod --state-dir "$T/$GATEWAY" --iscsi "127.0.0.1:${ISCSI_PORT[$GATEWAY]}" \
        --api "127.0.0.1:${API_PORT[$GATEWAY]}" "$@"
    wait_until_ready "$GATEWAY" api_answers
}

# other COMMAND...: runs it on a second gateway, called "other".
other() {
    GATEWAY=other "$@"
}

api_answers() {
    is_listening "${API_PORT[$GATEWAY]}" && ctl pool list
}

# Prints the path of this test's cluster key.
key_file() {
    [[ -f $T/key ]] || (umask 077 && head -c 32 /dev/urandom | base64 >"$T/key")
    echo "$T/key"
}

# start_node NAME ADDRESS DISK=PATH...: it listens on ADDRESS:${NODE_PORT[NAME]}, also after a restart.
# Each of 127.0.0.x is a failure domain of its own.
start_node() {
    : "${NODE_PORT[$1]:=$(free_port)}"
    start "$1" "${RUN_AS[@]}" reo-node --listen "$2:${NODE_PORT[$1]}" --key-file "$(key_file)" "${@:3}"
    wait_until_ready "$1" is_listening "${NODE_PORT[$1]}"
}

ctl() {
    "${RUN_AS[@]}" reoctl --state-dir "$T/$GATEWAY" "$@"
}

# query JQ_FILTER REOCTL_ARGUMENT...
query() {
    ctl --json "${@:2}" | jq -r "$1"
}

# pool_is POOL JQ_CONDITION, on `pool show`. For wait_for; it prints the pool when the answer is no.
pool_is() {
    local pool
    pool=$(ctl --json pool show "$1") || return
    [[ $(jq "$2" <<<"$pool") == true ]] || { jq -c . <<<"$pool" && return 1; }
}

expect_pool() {
    pool_is "$@" >&2 || fail "expected $2 of pool $1"
}

# make_disks COUNT [SIZE]: sparse files $T/d0, $T/d1... Their paths are left in DISKS.
make_disks() {
    mapfile -t DISKS < <(seq -f "$T/d%g" 0 $(($1 - 1)))
    truncate -s "${2:-256M}" "${DISKS[@]}"
}

# export_url POOL/VOL[@SNAP] [OPTION]...: exports it to loopback and prints its URL.
export_url() {
    query .url volume export "$@" --allow 127.0.0.0/8
}

# nbd_option: sets NBD_OPTION to reod's option for a port of this gateway's own, which a restart keeps.
nbd_option() {
    : "${NBD_PORT[$GATEWAY]:=$(free_port)}"
    NBD_OPTION=--nbd=127.0.0.1:${NBD_PORT[$GATEWAY]}
}

# nbd_url POOL/VOL[@SNAP] [OPTION]...: exports it over NBD to loopback and prints its URL.
nbd_url() {
    query .nbd_url volume export "$@" --nbd --allow 127.0.0.0/8
}

# serve CODE MEMBERS [VOLUME_SIZE [DISK_SIZE]]: a gateway with the pool "tank" and "tank/vol" at $URL.
serve() {
    [[ -n ${PIDS[$GATEWAY]:-} ]] || start_small_reod
    make_disks "$2" "${4:-256M}"
    ctl pool create tank --code "$1" "${DISKS[@]}" >/dev/null
    ctl volume create tank/vol --size "${3:-64M}" >/dev/null
    URL=$(export_url tank/vol)
}

wait_for_lun() {
    wait_for iscsi-readcapacity16 "$1"
}

# load [OPTION]... URL...: one run of reo-load (see its usage), which fails on an error or a wrong byte.
# $T/$LOAD.state remembers what the LUN holds, so `load URL` alone verifies it. Set LOAD for a second LUN.
LOAD=load
load() {
    reo-load --state "$T/$LOAD.state" "$@" >"$T/$LOAD.json"
}

# start_load [OPTION]... URL...: the same in the background, through restarts of the server, until stop_load.
start_load() {
    rm -f "$T/$LOAD.progress" "$T/$LOAD.log"
    start "$LOAD" reo-load --state "$T/$LOAD.state" --progress "$T/$LOAD.progress" --forever --rate 1000 "$@"
    wait_for_load
}

load_progress() {
    local count=0
    [[ ! -s $T/$LOAD.progress ]] || read -r count <"$T/$LOAD.progress"
    echo "$count"
}

load_has_passed() {
    (($(load_progress) >= $1))
}

# wait_for_load [COUNT]: until that many more requests have been answered.
wait_for_load() {
    wait_until_ready "$LOAD" load_has_passed $(($(load_progress) + ${1:-200}))
}

# Verifies every sector. Like `load`, it leaves its report (errors, reconnects, longest_ms...) in $T/$LOAD.json.
stop_load() {
    stop "$LOAD"
    grep '^{' "$T/$LOAD.log" >"$T/$LOAD.json"
}

# start_plain_tgt FILE [LUN_OPTION]...: stock tgt with tuned login parameters, serving the file at $PLAIN_URL.
start_plain_tgt() {
    local name=iqn.2026-01.org.reo:plain setting
    : "${PLAIN_PORT:=$(free_port)}"
    IGNORES_SIGTERM+=(tgt)
    start tgt env TGT_IPC_SOCKET="$T/tgt.socket" tgtd -f --iscsi "portal=127.0.0.1:$PLAIN_PORT"
    wait_until_ready tgt plain_tgtadm --mode target --op new --tid 1 --targetname "$name"
    for setting in {MaxRecvDataSegmentLength,MaxXmitDataSegmentLength,FirstBurstLength}=262144 \
        MaxBurstLength=1048576 InitialR2T=No; do
        plain_tgtadm --mode target --op update --tid 1 --name "${setting%=*}" --value "${setting#*=}"
    done
    plain_tgtadm --mode logicalunit --op new --tid 1 --lun 1 --bstype rdwr --backing-store "$@"
    plain_tgtadm --mode target --op bind --tid 1 --initiator-address 127.0.0.1
    PLAIN_URL=iscsi://127.0.0.1:$PLAIN_PORT/$name/1
}

plain_tgtadm() {
    TGT_IPC_SOCKET=$T/tgt.socket tgtadm --lld iscsi "$@"
}

# A clean stop and a start, after which the cache is empty.
restart_reod() {
    stop "$GATEWAY"
    start_small_reod
}

# With a cache that the tests' volumes outgrow. After a restart it waits for $URL too.
start_small_reod() {
    start_reod --cache 32M
    [[ -z ${URL:-} ]] || wait_for_lun "$URL"
}

# member_field POOL MEMBER JQ_PATH
member_field() {
    ctl --json pool show "$1" | jq -r --arg location "$2" ".members[] | select(.location == \$location) | $3"
}

# members_total POOL FIELD
members_total() {
    query "[.members[].$2] | add" pool show "$1"
}

# new_disk NAME [SIZE]: prints its path.
new_disk() {
    truncate -s "${2:-256M}" "$T/$1"
    echo "$T/$1"
}

# spoil_pages_of_z MEMBER: overwrites every page of it that is full of the letter Z.
spoil_pages_of_z() {
    /usr/bin/python3 - "$1" <<'END'
import mmap, sys
with open(sys.argv[1], "r+b") as file, mmap.mmap(file.fileno(), 0) as member:
    at = 0
    while (at := member.find(b"Z" * 4096, at)) >= 0:
        member[at:at + 4096] = b"?" * 4096
END
}

# expect_whole SURVIVES: the pool "tank" becomes healthy, and a scrub finds nothing lost.
expect_whole() {
    ctl pool wait tank >/dev/null
    ctl pool scrub tank --wait >/dev/null
    expect_pool tank ".state == \"healthy\" and .survives == $1 and .lost_bytes == 0"
}

# expect_data_without MEMBER...: the redundancy is real: all of $URL reads right with these files deleted.
expect_data_without() {
    stop "$GATEWAY"
    rm "$@"
    start_small_reod
    load "$URL"
}

# job_passed KIND PERCENT: an unfinished job of the pool "tank" has got further than that.
job_passed() {
    pool_is tank "any(.jobs[]; .kind == \"$1\" and .ended == 0 and .done_bytes * 100 > .total_bytes * $2)"
}
