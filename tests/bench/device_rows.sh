# shellcheck shell=bash disable=SC2034
# The tables on block devices: "hdd" against dd, "fast" against tgt, and "shapes", which is "hdd" in brief for other pools.

ROWS_OF['hdd']='hdd_read hdd_read1 hdd_send hdd_rebuild hdd_scrub hdd_write1 hdd_write_always hdd_write64k hdd_write hdd_aged'
ROWS_OF['fast']='fast_randread fast_randread1 fast_read fast_send fast_write fast_randwrite1 fast_randwrite fast_threads'
ROWS_OF['shapes']='shape_raid5 shape_mirror shape_cauchy shape_faster shape_nodes shape_degraded shape_streams'

# The warm-up fills reod's cache and the disks', so that they add nothing to a figure.
begin_hdd() {
    default ROUNDS 2 1
    default RUN_SECONDS 6
    default WARMUP_SECONDS 2
    default_shape
    default_hard_disks
    make_device_pool hard_disks
    begin_table "Hard disks $(describe_hard_disks), against dd: $(describe_shape)"
}

# against_dd WORK TARGET MEASURE...
against_dd() {
    run_rounds "${@:3}"
    show_ratio "$1" MB/s "$2" "$T/rounds"
}

# write_round SYNC PATTERN DEPTH
write_round() { client_round "$1" "$DD_WRITE" --pattern "$2" --depth "$3"; }
# read_round DEPTH
read_round() { client_round standard "$DD_READ" --pattern seqread --depth "$1"; }

row_hdd_write() { against_dd '1 MiB sequential overwrite, depth 8' 0.7 write_round standard seqwrite 8; }
row_hdd_write1() { against_dd '1 MiB sequential overwrite, depth 1' 0.5 write_round standard seqwrite 1; }
row_hdd_write_always() { against_dd '1 MiB sequential overwrite, depth 8, sync=always' 0.35 write_round always seqwrite 8; }
row_hdd_write64k() { against_dd '64 KiB sequential overwrite, depth 8' 0.4 write_round standard ws 8; }
row_hdd_read() { against_dd '1 MiB sequential read, depth 8' 0.85 read_round 8; }
row_hdd_read1() { against_dd '1 MiB sequential read, depth 1' 0.8 read_round 1; }
row_hdd_rebuild() { against_dd 'Rebuild, no load' 0.75 rebuild_round; }
row_hdd_scrub() { against_dd 'Scrub, no load' 0.75 scrub_round; }

send_speed() {
    calculate "$((DATA_MIB << 20)) / 1e6 / $(timed ctl snapshot send main/vol@sent)"
}

row_hdd_send() {
    ctl snapshot create main/vol@sent >/dev/null
    ROUNDS=$((ROUNDS / 2 + 1)) compare 'snapshot send, against a sequential read' MB/s 0.7 send_speed 'speed MB/s main --pattern seqread'
    ctl snapshot delete main/vol@sent --yes >/dev/null
    settle main
}

# After the rows that write, the data has moved, and has gaps.
row_hdd_aged() {
    local ROUNDS=1
    against_dd 'After the writes: 1 MiB sequential read, depth 8' 0.85 read_round 8
    against_dd 'After the writes: 1 MiB sequential read, depth 1' 0.8 read_round 1
    against_dd 'After the writes: rebuild' 0.75 rebuild_round
    against_dd 'After the writes: scrub' 0.75 scrub_round
}

begin_fast() {
    default ROUNDS 3
    default RUN_SECONDS 2
    default WARMUP_SECONDS 1
    default_shape
    make_device_pool fast_devices
    set_sync always
    truncate -s "${DATA_MIB}M" "$T/plain"
    attach_loop plain "$T/plain"
    start_plain_tgt "${LOOPS[-1]}" --bsoflags direct:sync
    URLS['tgt']=$PLAIN_URL
    fill "$PLAIN_URL"
    begin_table "Fast devices with sync=always, against tgt: $(describe_shape)"
}

# against_direct_tgt WORK UNIT TARGET PATTERN DEPTH
against_direct_tgt() {
    local load="--pattern $4 --depth $5"
    compare "$1, depth $5" "$2" "$3" "streams_speed $2 main $load" "streams_speed $2 tgt $load"
}

row_fast_randread() { against_direct_tgt '4 KiB random read' IOPS 1.9 randread 32; }
row_fast_randread1() { against_direct_tgt '4 KiB random read' IOPS 0.9 randread 1; }
row_fast_read() { against_direct_tgt '1 MiB sequential read' MB/s 1.2 seqread 8; }
row_fast_send() { row_hdd_send; }
row_fast_write() { against_direct_tgt '1 MiB sequential overwrite' MB/s 0.9 seqwrite 8; }
row_fast_randwrite1() { against_direct_tgt '4 KiB random write' IOPS 0.7 randwrite 1; }
row_fast_randwrite() { against_direct_tgt '4 KiB random write' IOPS 1.2 randwrite 32; }

# rebuild_with_threads N: adds a round to $T/threads.N.
rebuild_with_threads() {
    stop "$GATEWAY"
    start_gateway --threads "$1"
    wait_for_lun "${URLS[main]}"
    rebuild_round >>"$T/threads.$1"
}

row_fast_threads() {
    local round
    for ((round = 0; round < ROUNDS; round++)); do
        rebuild_with_threads 0
        rebuild_with_threads 1
    done
    jq -cn --slurpfile with "$T/threads.1" --slurpfile without "$T/threads.0" \
        '[$with, $without] | transpose[] | map(.[0])' >"$T/rounds"
    show_ratio 'Rebuild with --threads 1, against --threads 0' MB/s '' "$T/rounds"
    show_ratio 'Rebuild with --threads 1, against dd of one device' MB/s '' "$T/threads.1"
}

show_shape() {
    printf '| %-40s | %9s | %5s | %7s | %5s |\n' "$@"
}

begin_shapes() {
    default ROUNDS 1
    default RUN_SECONDS 5 3
    default WARMUP_SECONDS 2
    default_hard_disks
    printf '\nHard disks %s, as shares of dd; 1 MiB sequential at depth 8\n' "$(describe_hard_disks)"
    printf '%s\n\n' "$ROUNDS rounds of $RUN_SECONDS s after $WARMUP_SECONDS s of warm-up"
    show_shape Shape Overwrite Read Rebuild Scrub
    show_shape --- ---: ---: ---: ---:
}

# add_share MEASURE...: to the caller's array "shares".
add_share() {
    local ratio
    run_rounds "$@"
    ratio=$(median_ratio "$T/rounds")
    shares+=("$(printf %.2f "$ratio")")
}

# shape TITLE DATA_MIB: one line, on a pool of its own. The caller sets the variables in which the shape differs.
shape() (
    local shares=()
    default DATA_MIB "$2" $(($2 / 2))
    default CACHE_MIB $(($2 / 8)) $(($2 / 16))
    default_shape
    make_device_pool hard_disks
    add_share write_round standard seqwrite 8
    add_share read_round 8
    add_share rebuild_round
    add_share scrub_round
    show_shape "$1" "${shares[@]}"
)

row_shape_raid5() { CODE=raid5 WIDTH=4 shape 'raid5 3+1' 1024; }
row_shape_mirror() { CODE=mirror WIDTH=2 shape 'A mirror of two' 512; }
row_shape_cauchy() { CODE=cauchy:8+3 WIDTH=11 shape 'cauchy 8+3' 2560; }
row_shape_nodes() { NODES=4 shape 'Members on four nodes' 2048; }
row_shape_degraded() { DEGRADED=1 shape 'One member gone' 2048; }
row_shape_streams() { STREAMS=4 shape 'Four streams at once' 2048; }

row_shape_faster() {
    if [[ -n ${HARD_DISKS:-} ]]; then
        show_shape 'Disks twice as fast: not with HARD_DISKS' '' '' '' ''
    else
        DISK_SPEED=$((2 * $(numfmt --from=iec "$DISK_SPEED"))) shape 'Disks twice as fast' 2048
    fi
}
