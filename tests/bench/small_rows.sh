# shellcheck shell=bash disable=SC2034
# The table "small": what writes of 4 KiB cost, fresh, under snapshots and in aged pools. Each row has a pool of its own.

ROWS_OF['small']='small_roomy small_tenfold small_steady small_crowded small_aged small_hdd'

begin_small() {
    default ROUNDS 1
    default RUN_SECONDS 4 2
    default WARMUP_SECONDS 0
    default CACHE_MIB 64
    default DATA_MIB 512
    default_shape
    begin_table "Random writes of 4 KiB at depth 32: $(describe_shape)"
}

# Prints the bytes that the kernel has read from the members, and written to them.
device_bytes() {
    local device
    for device in "${DEVICES[@]}"; do cat "/sys/block/$(basename "$(readlink "$device")")/stat"; done |
        awk '{ read += $3; written += $7 } END { printf "[%.0f, %.0f]\n", 512 * read, 512 * written }'
}

# cost_of REO_BENCH_OPTION...: prints [bytes read, bytes written, room taken] for each byte, and the slowest request.
cost_of() {
    local before used report
    before=$(device_bytes)
    used=$(query .used_bytes pool show main)
    report=$(run_load main "$@")
    calculate "($report) as \$load | [$(device_bytes), $before] | transpose | map(.[0] - .[1]) +
        [$(query .used_bytes pool show main) - $used] | map(. / \$load.bytes) + [\$load.longest_ms]"
}

# show_cost WORK COST INDEX LIMIT
show_cost() {
    local figure
    figure=$(jq ".[$3]" <<<"$2")
    show "$1" "$(printf %.2f "$figure")" '' '' "$(jq -nr "\"$4, \" + if $figure <= $4 then \"met\" else \"MISSED\" end")"
}

row_small_roomy() (
    local cost
    DEVICE_MIB=$((4 * DATA_MIB)) make_device_pool sparse_devices
    set_sync always
    ctl snapshot create main/vol@before >/dev/null
    cost=$(cost_of --pattern randwrite --seconds 1)
    show_cost 'Bytes written for each, just after a snapshot' "$cost" 1 7
    show_cost 'Space taken for each, just after a snapshot' "$cost" 2 1.5
    ctl snapshot delete main/vol@before --yes >/dev/null
    settle main
    cost=$(cost_of --pattern randwrite)
    show_cost 'Bytes written for each, in a roomy pool' "$cost" 1 5.5
    show_cost 'Bytes read for each, the same' "$cost" 0 1
)

row_small_tenfold() (
    local data=$((10 * DATA_MIB))
    DATA_MIB=$data DEVICE_MIB=$((4 * data)) make_device_pool sparse_devices
    set_sync always
    show_cost 'Bytes written for each, at ten times the data' "$(cost_of --pattern randwrite)" 1 7
)

# overwrite_randomly TIMES: so many times the volume's size.
overwrite_randomly() {
    local left=$(($1 * DATA_MIB << 20)) bytes
    while ((left > 0)); do
        bytes=$(reo-bench --json --yes --pattern randwrite --seconds 2 "${URLS[main]}" | jq .bytes)
        left=$((left - bytes))
    done
}

# steady_state PERCENT LIMIT
steady_state() (
    local cost
    DEVICE_MIB=256 FILL_PERCENT=$1 make_device_pool sparse_devices
    overwrite_randomly 2
    settle main
    set_sync always
    cost=$(cost_of --pattern randwrite)
    show_cost "Bytes written for each, $1% full and overwritten twice" "$cost" 1 "$2"
    show_limit "The slowest write, $1% full" "$(jq '.[3]' <<<"$cost")" ms 1000
)

row_small_steady() { steady_state 80 8; }
row_small_crowded() { steady_state 95 11; }

# large_writes_when_aged PERCENT: the first pass of large writes is not counted.
large_writes_when_aged() (
    local turn cost
    DEVICE_MIB=256 FILL_PERCENT=$1 make_device_pool sparse_devices
    for turn in {1..8}; do
        ctl snapshot create "main/vol@$turn" >/dev/null
        run_load main --pattern randwrite --seconds 1 >/dev/null
        ctl snapshot delete "main/vol@$turn" --yes >/dev/null
        settle main
    done
    show_limit "The slowest of the first 1 MiB overwrites, $1% full" "$(run_load main --pattern fill | jq .longest_ms)" ms 1000
    cost=$(cost_of --pattern seqwrite)
    show_cost "1 MiB overwrites after snapshots have gone, $1% full" "$cost" 1 2
)

row_small_aged() {
    large_writes_when_aged 50
    large_writes_when_aged 84
}

# show_least WORK FIGURE UNIT LEAST
show_least() {
    show "$1" "$(printf '%.0f %s' "$2" "$3")" '' '' "$(jq -nr "\"$4 $3, \" + if $2 >= $4 then \"met\" else \"MISSED\" end")"
}

row_small_hdd() (
    local before report began seconds=40
    [[ -z ${QUICK:-} ]] || seconds=10
    default_hard_disks
    DATA_MIB=$((4 * DATA_MIB)) make_device_pool hard_disks
    before=$(speed MB/s main --pattern seqread --warmup 1)
    began=$EPOCHREALTIME
    report=$(run_load main --pattern randwrite --seconds "$seconds")
    show_least "On hard disks with sync=standard, for $seconds s" "$(jq .iops <<<"$report")" IOPS 3000
    show_limit 'Their p99' "$(jq .p99_ms <<<"$report")" ms 150
    show_least 'The same, until pool wait returns' "$(jq ".writes / ($EPOCHREALTIME - $began)" <<<"$report")" IOPS 800
    echo "[$(speed MB/s main --pattern seqread --warmup 1), $before]" >"$T/rounds"
    show_ratio 'A sequential read afterwards, against before' MB/s 0.6 "$T/rounds"
)
