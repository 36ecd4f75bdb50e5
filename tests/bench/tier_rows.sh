# shellcheck shell=bash disable=SC2034
# The table "tiers": hard disks with three fast members. Two rows share a pool, which gets those on the way.

ROWS_OF['tiers']='tiers_lrc tiers_auto tiers_latency tiers_write'

begin_tiers() {
    default ROUNDS 1
    default RUN_SECONDS 5
    default WARMUP_SECONDS 2
    default CACHE_MIB 256
    default ZIPF 1.2
    default HEATING_SECONDS 30
    default_shape
    default_hard_disks
    begin_table "Hard disks $(describe_hard_disks) and three fast members: $(describe_shape)"
}

need_pool() {
    [[ -n ${URLS[main]:-} ]] || make_device_pool hard_disks
}

# attach_ssds SIZE: three loop devices over tmpfs, as SSDS.
attach_ssds() {
    local i
    SSDS=()
    for i in 0 1 2; do
        truncate -s "$1" "$T/ssd.$i"
        attach_loop "ssd$i" "$T/ssd.$i"
        SSDS+=("$T/dev/ssd$i")
    done
}

need_fast_members() {
    local ssd
    need_pool
    [[ ! -e $T/ssd.0 ]] || return 0
    attach_ssds 32G
    for ssd in "${SSDS[@]}"; do ctl member add main "$ssd" --fast >/dev/null; done
    settle main
    expect_pool main '.log_bulk_copies == 0 and .metadata_bulk_bytes == 0'
}

# A mirror on these holds about a tenth of the data. They found the pool, so that its slabs suit them.
attach_hard_disks_and_small_ssds() {
    local ssd
    attach_hard_disks
    attach_ssds "$((DATA_MIB / 10 + 130))M"
    for ssd in "${SSDS[@]}"; do POOL_OPTIONS+=(--fast "$ssd"); done
}

small_write_p50() {
    set_sync always
    run_load main --pattern randwrite --depth 1 --seconds 3 --warmup 1 | jq .p50_ms
}

row_tiers_latency() {
    local without with
    need_pool
    ctl pool set main fold=off >/dev/null
    without=$(small_write_p50)
    need_fast_members
    with=$(small_write_p50)
    show 'p50 of 4 KiB writes at depth 1, sync=always, against none' "$(printf '%.2f ms' "$with")" \
        "$(printf '%.2f ms' "$without")" "$(printf %.3f "$(calculate "$with / $without")")" \
        "$(jq -nr "\"0.1x, \" + if $with < $without / 10 then \"met\" else \"MISSED\" end")"
}

row_tiers_write() {
    need_fast_members
    against_dd '1 MiB sequential overwrite, depth 8, sync=always' 0.6 write_round always seqwrite 8
    against_dd 'The same at depth 32' '' write_round always seqwrite 32
}

# zipf_iops WARMUP_SECONDS
zipf_iops() {
    speed IOPS main --pattern oltp --zipf "$ZIPF" --warmup "$1"
}

# The cache is small beside the hot class, as a server's memory is beside its SSDs.
row_tiers_auto() (
    local without with
    CACHE_MIB=$((CACHE_MIB / 16)) make_device_pool hard_disks_and_small_ssds
    set_sync always
    ctl pool set main fold=off >/dev/null
    without=$(zipf_iops 5)
    ctl class create main/ssd --code mirror --tier fast >/dev/null
    ctl pool set main hot-class=ssd >/dev/null
    ctl volume set main/vol class=auto >/dev/null 2>&1
    zipf_iops "$HEATING_SECONDS" >/dev/null
    with=$(zipf_iops 5)
    echo "[$with, $without]" >"$T/rounds"
    show_ratio "OLTP with --zipf $ZIPF and class=auto, against default" IOPS 3 "$T/rounds"
    show_limit 'The share of the data in the hot class' "$(query '.class_bytes.ssd * 100 / .used_bytes' volume show main/vol)" % 10
)

# Prints how many members' worth of the data a rebuild reads. They need not seek to be counted.
columns_read() (
    local before
    CODE=$1 WIDTH=16 DATA_MIB=768 DEVICE_MIB=256
    make_device_pool sparse_devices
    before=$(device_bytes)
    ctl member pull main "${MEMBERS[0]}" >/dev/null
    run_job rebuild main member replace main "${MEMBERS[0]}" "${MEMBERS[WIDTH]}" >/dev/null
    calculate "(($(device_bytes))[0] - ${before}[0]) / $(bytes_of_one_member)"
)

row_tiers_lrc() {
    local lrc cauchy
    lrc=$(columns_read lrc:12+2+2)
    cauchy=$(columns_read cauchy:12+4)
    show 'Columns read in a rebuild, lrc:12+2+2 against cauchy:12+4' "$(printf %.2f "$lrc")" "$(printf %.2f "$cauchy")" '' \
        "$(jq -nr "\"7.5, \" + if $lrc <= 7.5 then \"met\" else \"MISSED\" end")"
}
