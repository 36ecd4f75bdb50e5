# shellcheck shell=bash disable=SC2034
# The table "features": what each costs, on files in tmpfs. The pool "main" is rdp 6+2, and each row leaves it healthy.

ROWS_OF['features']='degraded raid5 oltp_snapshots nodes checksums api_flood slow_member snapshot_time
    many_snapshots creation scale kernels'

begin_features() {
    default ROUNDS 3
    default RUN_SECONDS 3 2
    default WARMUP_SECONDS 1
    default CACHE_MIB 256 128
    default DATA_MIB $((4 * CACHE_MIB))
    default SNAPSHOT_SECONDS 60 5
    default DISK_DIR "${BIN%/bin}"
    TMPDIR=$MEMORY_DIR enter_sandbox
    start_gateway
    begin_table 'Features, on files in memory'
}

# need POOL [CODE MEMBERS]: makes it, unless an earlier row has.
need() {
    [[ -z ${URLS[$1]:-} ]] || return 0
    member_files "$T/$1" "${3:-8}"
    filled_pool "$1" "${2:-rdp}" "${DISKS[@]}"
}

discard() {
    ctl pool destroy "$1" --yes >/dev/null
    rm -f "$T/$1".[0-9]*
    unset "URLS[$1]"
}

# Prints the location of the main pool's Nth member.
main_member() {
    query ".members[$1].location" pool show main
}

degraded_speed() {
    local gone=("$(main_member 1)" "$(main_member 4)") member
    for member in "${gone[@]}"; do ctl member pull main "$member" >/dev/null; done
    reo-bench --json --seconds "$RUN_SECONDS" --warmup "$WARMUP_SECONDS" "${URLS[main]}" | jq .iops
    for member in "${gone[@]}"; do ctl member insert main "$member" >/dev/null; done
    settle main
}

row_degraded() {
    need main
    compare '4 KiB random read, two members gone, against healthy' IOPS 0.7 degraded_speed 'speed IOPS main'
}

row_raid5() {
    need main
    need single raid5 7
    compare 'rdp 6+2 sequential write, against raid5 6+1' MB/s 0.9 \
        'speed MB/s main --pattern seqwrite' 'speed MB/s single --pattern seqwrite'
    discard single
}

oltp_speed() {
    speed IOPS main --pattern oltp --seconds "$SNAPSHOT_SECONDS" --warmup 0
}

# One whole period, from the moment of the snapshot.
oltp_speed_after_snapshot() {
    ctl snapshot create main/vol@period >/dev/null
    oltp_speed
    ctl snapshot delete main/vol@period --yes >/dev/null
    settle main
}

row_oltp_snapshots() {
    local ROUNDS=1 # each is two whole periods
    need main
    compare "OLTP with a snapshot every $SNAPSHOT_SECONDS s, against none" IOPS 0.97 oltp_speed_after_snapshot oltp_speed
    discard main
}

row_nodes() {
    local node members=()
    need main
    member_files "$T/remote" 8
    for node in 1 2 3 4; do
        start_node "node$node" "127.0.0.$node" "a=${DISKS[2 * node - 2]}" "b=${DISKS[2 * node - 1]}"
        members+=("reo://127.0.0.$node:${NODE_PORT[node$node]}"/{a,b})
    done
    filled_pool remote rdp "${members[@]}"
    compare '4 KiB random read, four loopback nodes, against local' IOPS 0.4 'speed IOPS remote' 'speed IOPS main'
    discard remote
    for node in 1 2 3 4; do stop "node$node"; done
}

row_checksums() {
    local work="Checksums' share of reod's CPU on OLTP"
    need main
    if ! perf record -q -e cpu-clock -o "$T/perf" -p "${PIDS[reod]}" -- \
        reo-bench --pattern oltp --seconds $((2 * RUN_SECONDS)) --yes "${URLS[main]}" >/dev/null; then
        show "$work" 'perf refused'
        return
    fi
    show_limit "$work" "$(perf report -i "$T/perf" --comms reod --sort dso,symbol --stdio -q --percentage relative -n |
        awk '{ all += $2 } /libisal|libxxhash|XXH|crc|checksum|keyed_sum/ { sum += $2 } END { print 100 * sum / all }')" % 5
    settle main
}

row_api_flood() {
    local quiet flooded
    need main
    quiet=$(run_load main --depth 1)
    start flood curl -s --parallel --parallel-max 32 --oauth2-bearer "$(<"$T/reod/token")" -o /dev/null \
        "$(<"$T/reod/api-url")/v1/status#[1-9999999]"
    flooded=$(run_load main --depth 1)
    crash flood
    show 'Read p99 at depth 1 under 32 API clients, against none' "$(jq .p99_ms <<<"$flooded" | xargs printf '%.2f ms')" \
        "$(jq .p99_ms <<<"$quiet" | xargs printf '%.2f ms')"
}

row_slow_member() {
    local report member
    need main
    member=$(main_member 2)
    ctl member fault main "$member" delay=500ms >/dev/null
    report=$(reo-bench --timeline --seconds 13 "${URLS[main]}")
    ctl member fault main "$member" none >/dev/null
    show_limit 'A member delayed by 500 ms: read p99 is under 50 ms after' \
        "$(jq '.timeline | map(.p99_ms >= 50 or .reads == 0) | (rindex(true) // -1) + 1' <<<"$report")" s 10
    show_limit 'A member delayed by 500 ms: worst p99 from 10 s on' \
        "$(jq '.timeline[10:] | map(.p99_ms) | max' <<<"$report")" ms 50
    discard main
}

# Timed around reoctl, so its start-up and the HTTP round trip are included.
row_snapshot_time() {
    local volume round slowest
    need main
    ctl volume create main/huge --size 100T >/dev/null
    reo-bench --pattern randwrite --seconds 1 --size 64M --offset 99T --yes "$(export_url main/huge)" >/dev/null
    for volume in "vol:$DATA_MIB MiB" 'huge:100 TiB'; do
        slowest=$(for round in {1..20}; do
            timed ctl snapshot create "main/${volume%:*}@timed$round"
        done | jq -s 'max * 1000')
        show_limit "Snapshot of a volume of ${volume#*:}, slowest of 20" "$slowest" ms 100
    done
    discard main
}

# Both volumes get the same writes between the snapshots, so that only the snapshots differ.
row_many_snapshots() {
    local round pool
    need main
    need versions
    for round in {1..1000}; do
        seq 8 | awk -v seed="$round" 'BEGIN { srand(seed) } { printf "0,%d,4096,w,0\n", int(rand() * 2^27) * 8 }' >"$T/trace"
        for pool in main versions; do reo-bench --trace "$T/trace" --depth 1 --yes "${URLS[$pool]}"; done
        ctl snapshot create "versions/vol@s$round"
    done >/dev/null
    settle main
    settle versions
    compare '4 KiB random read with 1,000 snapshots, against none' IOPS 0.95 'speed IOPS versions' 'speed IOPS main'
    discard versions
}

peak_resident_mib() {
    awk '/^VmHWM/ { print $2 / 1024 }' "/proc/${PIDS[$GATEWAY]}/status"
}

create_huge() {
    ctl pool create huge --code rdp "$T"/huge.{0..7}
    ctl volume create huge/vol --size 100T
}

row_creation() {
    local GATEWAY=fresh
    start_reod
    truncate -s 8T "$T"/huge.{0..7}
    show_limit 'Creating a pool of eight 8 TiB files and a 100 TiB volume' "$(timed create_huge)" s 5
    show_limit 'Peak memory of reod after that, default cache' "$(peak_resident_mib)" MiB 512
    discard huge
    stop fresh
}

# The larger pool is on disk, since it need not fit in memory.
row_scale() {
    local GATEWAY=scaled base=$((DATA_MIB / 2)) DATA_MIB began
    ELSEWHERE+=("$(mktemp -d "$DISK_DIR/bench.XXXXXX")")
    for DATA_MIB in "$base" $((10 * base)); do
        start_reod --cache "${CACHE_MIB}M"
        member_files "${ELSEWHERE[-1]}/scale" 8
        filled_pool scale rdp "${DISKS[@]}"
        reo-bench --pattern oltp --seconds "$RUN_SECONDS" --yes "${URLS[scale]}" >/dev/null
        show "$DATA_MIB MiB of data: peak memory of reod" "$(printf '%.0f MiB' "$(peak_resident_mib)")"
        crash scaled
        began=$EPOCHREALTIME
        start_reod --cache "${CACHE_MIB}M"
        wait_for_lun "${URLS[scale]}"
        show "$DATA_MIB MiB of data: from a start after kill -9 to serving" \
            "$(printf '%.2f s' "$(calculate "$EPOCHREALTIME - $began")")"
        discard scale
        rm "${DISKS[@]}"
        stop scaled
    done
}

row_kernels() {
    echo
    bench-kernels
}
