# shellcheck shell=bash disable=SC2034
# The table "tenants": a quiet volume beside a flooded one on hard disks, and how well limits bind.

ROWS_OF['tenants']='tenants_limits tenants_writes tenants_reads'

begin_tenants() {
    default ROUNDS 1
    default RUN_SECONDS 10 3
    default WARMUP_SECONDS 2
    default DATA_MIB 1024
    default_shape
    default_hard_disks
    make_device_pool hard_disks
    ctl volume create main/quiet --size "${DATA_MIB}M" >/dev/null
    URLS['quiet']=$(export_url main/quiet)
    fill "${URLS[quiet]}"
    settle main
    begin_table "Two volumes on hard disks $(describe_hard_disks): $(describe_shape)"
}

# beside FLOOD_PATTERN DEPTH QUIET_PATTERN: leaves the reports in $T/flood and $T/quiet.
beside() {
    local run=(reo-bench --json --yes --seconds "$RUN_SECONDS" --warmup "$WARMUP_SECONDS") flood
    "${run[@]}" --pattern "$1" --depth "$2" "${URLS[main]}" >"$T/flood" &
    flood=$!
    "${run[@]}" --pattern "$3" --depth 1 --initiator iqn.2026-01.org.reo:quiet "${URLS[quiet]}" >"$T/quiet"
    wait "$flood"
}

row_tenants_writes() {
    local alone
    alone=$(speed MB/s main --pattern seqwrite --depth 128)
    beside seqwrite 128 randwrite
    show_limit '4 KiB writes beside 1 MiB writes at depth 128: p99' "$(jq .p99_ms "$T/quiet")" ms 200
    echo "[$(in_unit MB/s <"$T/flood"), $alone]" >"$T/rounds"
    show_ratio 'That flood, against itself alone' MB/s 0.5 "$T/rounds"
}

row_tenants_reads() {
    local remap
    set_sync always
    for remap in on off; do
        ctl pool set main "remap=$remap" >/dev/null
        beside randwrite 32 randread
        show_limit "4 KiB reads beside random writes, remap=$remap: p99" "$(jq .p99_ms "$T/quiet")" ms 200
    done
}

# against_limit SETTING UNIT LIMIT_IN_THAT_UNIT PATTERN DEPTH
against_limit() {
    local report
    ctl volume set main/vol "$1" >/dev/null
    report=$(RUN_SECONDS=3 run_load main --pattern "$4" --depth "$5")
    ctl volume set main/vol "${1%=*}=0" >/dev/null
    show_limit "$1, $4 at depth $5: off by" "$(calculate "$(in_unit "$2" <<<"$report") / $3 * 100 - 100 | fabs")" % 10
}

row_tenants_limits() {
    against_limit iops-max=200 IOPS 200 randread 32
    against_limit bandwidth-max=50M MB/s 52.43 seqwrite 8
}
