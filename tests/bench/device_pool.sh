# shellcheck shell=bash disable=SC2034
# The pool "main" on block devices, in the shape that the variables ask for, and what can be measured on it.
# DEVICES has one more device than the pool has members. MEMBERS has reod's names for them, with the unused one last.

POOL_OPTIONS=()
DD_BLOCK_MIB=16
LOAD_FADES_SECONDS=0.5 # after which reod no longer slows its jobs for the sake of clients

default_shape() {
    default CODE rdp
    default WIDTH 8
    default NODES 0
    default DEGRADED 0
    default STREAMS 1
    default DATA_MIB 2048
    default CACHE_MIB 256
}

describe_shape() {
    echo "$CODE on $WIDTH members, NODES=$NODES DEGRADED=$DEGRADED STREAMS=$STREAMS"
}

default_hard_disks() {
    default DISK_SPEED 100M
    default DISK_SIZE 256G
}

describe_hard_disks() {
    if [[ -n ${HARD_DISKS:-} ]]; then echo 'from HARD_DISKS'; else echo "of $DISK_SPEED a second"; fi
}

unmount_models() {
    local file
    for file in "$T"/model.[0-9]*; do
        ! mountpoint -q "$file" || umount --lazy "$file"
    done
}

attach_models() {
    local i
    attach_devices
    AT_EXIT+=(unmount_models)
    for ((i = 0; i <= WIDTH; i++)); do
        touch "$T/model.$i"
        start "disk$i" bench-disk "$T/model.$i" "$DISK_SIZE" "$DISK_SPEED" "$((DATA_MIB * 2 / WIDTH + 128))M"
    done
    for ((i = 0; i <= WIDTH; i++)); do
        wait_until_ready "disk$i" test -s "$T/model.$i"
        attach_loop "$i" --direct-io=on "$T/model.$i"
        (($(losetup --noheadings --output DIO "${LOOPS[-1]}"))) || fail "${LOOPS[-1]} has no direct I/O"
        DEVICES+=("$T/dev/$i")
    done
}

# Through links, for the reason that attach_devices gives.
link_given_disks() {
    local given device
    read -rd '' -a given <<<"$HARD_DISKS" || true
    ((${#given[@]} > WIDTH)) || fail "HARD_DISKS must name $((WIDTH + 1)) devices: the members, and one to rebuild onto"
    mkdir dev
    for device in "${given[@]:0:WIDTH+1}"; do
        [[ $device == /* && -b $device ]] || fail "HARD_DISKS: $device is not the full path of a block device"
        DEVICES+=("$T/dev/${#DEVICES[@]}")
        ln -s "$device" "${DEVICES[-1]}"
    done
}

attach_hard_disks() {
    if [[ -n ${HARD_DISKS:-} ]]; then link_given_disks; else attach_models; fi
}

# Their memory is taken beforehand, since a real device does not pause to find room for a write.
attach_fast_devices() {
    local i
    attach_devices
    for ((i = 0; i <= WIDTH; i++)); do
        dd if=/dev/zero of="$T/fast.$i" bs=1M count=$((DATA_MIB * 3 / WIDTH)) status=none
        attach_loop "$i" "$T/fast.$i"
        DEVICES+=("$T/dev/$i")
    done
}

# Of DEVICE_MIB each, for rows that count bytes and not time.
attach_sparse_devices() {
    local i
    attach_devices
    for ((i = 0; i <= WIDTH; i++)); do
        truncate -s "${DEVICE_MIB}M" "$T/sparse.$i"
        attach_loop "$i" "$T/sparse.$i"
        DEVICES+=("$T/dev/$i")
    done
}

# Deals the devices out to the nodes, if there are any.
name_members() {
    local node i served
    MEMBERS=("${DEVICES[@]}")
    ((NODES <= WIDTH)) || fail "NODES must not pass WIDTH, which is $WIDTH"
    for ((node = 1; node <= NODES; node++)); do
        served=()
        for ((i = node - 1; i <= WIDTH; i += NODES)); do served+=("d$i=${DEVICES[i]}"); done
        start_node "node$node" "127.0.0.$node" "${served[@]}"
        for ((i = node - 1; i <= WIDTH; i += NODES)); do MEMBERS[i]=reo://127.0.0.$node:${NODE_PORT[node$node]}/d$i; done
    done
}

# Leaves one device's MB/s in DD_WRITE and DD_READ. Alone and with large blocks, so that dd gets all there is.
measure_dd() {
    local blocks=$(((DATA_MIB < 256 ? DATA_MIB : 256) / DD_BLOCK_MIB)) writing reading
    local dd=(dd "bs=${DD_BLOCK_MIB}M" "count=$blocks" status=none) bytes=$((blocks * DD_BLOCK_MIB << 20))
    writing=$(timed "${dd[@]}" if=/dev/zero of="${DEVICES[0]}" oflag=direct conv=fsync)
    reading=$(timed "${dd[@]}" if="${DEVICES[0]}" of=/dev/null iflag=direct)
    DD_WRITE=$(calculate "$bytes / 1e6 / $writing")
    DD_READ=$(calculate "$bytes / 1e6 / $reading")
}

# make_device_pool KIND: in a new sandbox, on what attach_KIND gives. DATA_DISKS is how many members' worth hold data.
# With FILL_PERCENT, it sets DATA_MIB to that share of the pool.
make_device_pool() {
    local i capacity
    TMPDIR=$MEMORY_DIR enter_sandbox
    "attach_$1"
    name_members
    start_gateway
    DATA_DISKS=$(query '.efficiency * .width' code show "$CODE" --width "$WIDTH")
    # It refuses a device that is mounted or in use, which dd would not.
    capacity=$(query .preview.capacity_bytes pool create main --code "$CODE" --dry-run --force "${MEMBERS[@]:0:WIDTH}")
    [[ -z ${FILL_PERCENT:-} ]] || DATA_MIB=$((capacity * FILL_PERCENT / 100 >> 20))
    [[ $1 == sparse_devices ]] || measure_dd
    filled_pool main "$CODE" --force "${POOL_OPTIONS[@]}" "${MEMBERS[@]:0:WIDTH}"
    for ((i = 0; i < DEGRADED; i++)); do ctl member pull main "${MEMBERS[i]}" >/dev/null; done
}

set_sync() {
    ctl volume set main/vol "sync=$1" >/dev/null
}

# streams_speed IOPS|MB/s POOL REO_BENCH_OPTION...: the sum over sessions that each have a part of the volume.
streams_speed() (
    local i pid pids=() part=$((DATA_MIB / STREAMS))
    for ((i = 0; i < STREAMS; i++)); do
        reo-bench --json --yes --seconds "$RUN_SECONDS" --warmup "$WARMUP_SECONDS" --offset "$((i * part))M" \
            --size "${part}M" --initiator "iqn.2026-01.org.reo:stream$i" "${@:3}" "${URLS[$2]}" >"$T/stream.$i" &
        pids+=($!)
    done
    # They would wait a minute for a server that has had the signal too.
    trap 'kill -KILL "${pids[@]}"; exit 1' INT TERM HUP
    for pid in "${pids[@]}"; do wait "$pid"; done
    settle "$2"
    cat "$T"/stream.* | in_unit "$1" | jq -s add
)

# The measures below print one round's [REO's MB/s, dd's].

# client_round SYNC DD_SPEED REO_BENCH_OPTION...
client_round() {
    local ours
    set_sync "$1"
    ours=$(streams_speed MB/s main "${@:3}")
    calculate "[$ours, $2 * $DATA_DISKS]"
}

# Of the volume's data and parity. Whatever else a job moves counts against it.
bytes_of_one_member() {
    calculate "$((DATA_MIB << 20)) / $DATA_DISKS | floor"
}

# job_round DD_SPEED KIND REOCTL_ARGUMENT...
job_round() {
    local seconds
    sleep "$LOAD_FADES_SECONDS"
    seconds=$(timed run_job "$2" main "${@:3}")
    settle main
    expect_pool main ".lost_bytes == 0 and all(.members[]; .errors | add == 0)"
    calculate "[$(bytes_of_one_member) / 1e6 / $seconds, $1]"
}

scrub_round() {
    job_round "$DD_READ" scrub pool scrub main
}

# The last member and the unused device change places.
rebuild_round() {
    local old=${MEMBERS[WIDTH - 1]} new=${MEMBERS[WIDTH]} written
    ctl member pull main "$old" >/dev/null
    job_round "$DD_WRITE" rebuild member replace main "$old" "$new" --force
    written=$(member_field main "$new" .written_bytes)
    ((written >= $(bytes_of_one_member) * 9 / 10)) || fail "the rebuild wrote only $written bytes"
    MEMBERS[WIDTH - 1]=$new
    MEMBERS[WIDTH]=$old
}

# run_rounds MEASURE...: into $T/rounds.
run_rounds() {
    local round
    for ((round = 0; round < ROUNDS; round++)); do "$@"; done >"$T/rounds"
}
