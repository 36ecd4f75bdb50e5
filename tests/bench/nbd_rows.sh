# shellcheck shell=bash disable=SC2034
# The table "nbd": one volume over NBD, against the same over iSCSI. Each protocol is driven through its usual library.

ROWS_OF['nbd']='nbd_cached nbd_read nbd_write'

begin_nbd() {
    default ROUNDS 3 1
    default RUN_SECONDS 1
    default WARMUP_SECONDS 0
    default DATA_MIB 256
    default CACHE_MIB 64
    TMPDIR=$MEMORY_DIR enter_sandbox
    nbd_option
    start_gateway "$NBD_OPTION"
    member_files "$T/member" 6
    filled_pool tank rdp "${DISKS[@]}"
    URLS['tank.nbd']=$(nbd_url tank/vol)
    ctl volume create tank/hot --size "$((CACHE_MIB / 4))M" >/dev/null
    URLS['hot']=$(export_url tank/hot)
    URLS['hot.nbd']=$(nbd_url tank/hot)
    fill "${URLS['hot']}"
    begin_table 'NBD, against iSCSI: rdp on six files in memory, with sync=standard'
}

# iscsi_speed UNIT VOLUME PATTERN DEPTH
iscsi_speed() {
    reo-bench --json --yes --seconds "$RUN_SECONDS" --warmup "$WARMUP_SECONDS" --pattern "$3" --depth "$4" "${URLS[$2]}" |
        in_unit "$1"
    settle tank
}

# nbd_speed UNIT VOLUME PATTERN DEPTH: the same load, from fio.
nbd_speed() {
    local size=4k
    [[ $3 != seq* ]] || size=1m
    fio --name nbd --ioengine nbd --uri "${URLS[$2.nbd]}" --rw "${3#seq}" --bs "$size" --iodepth "$4" --norandommap \
        --randrepeat 0 --gtod_reduce 1 --time_based --runtime "$RUN_SECONDS" \
        --ramp_time "$WARMUP_SECONDS" --output-format json --output "$T/fio.json" >/dev/null
    sed -n '/^{/,$p' "$T/fio.json" |
        jq '.jobs[0] | {iops: (.read.iops + .write.iops), mb_per_second: ((.read.bw_bytes + .write.bw_bytes) / 1e6)}' |
        in_unit "$1"
    settle tank
}

# against_iscsi WORK UNIT TARGET VOLUME PATTERN DEPTH
against_iscsi() {
    compare "$1, depth $6" "$2" "$3" "nbd_speed $2 ${*:4}" "iscsi_speed $2 ${*:4}"
}

row_nbd_cached() {
    against_iscsi '4 KiB random read from the cache' IOPS 1.3 hot randread 32
    against_iscsi '4 KiB random read from the cache' IOPS 1 hot randread 1
}

row_nbd_read() {
    against_iscsi '4 KiB random read' IOPS 1.3 tank randread 32
    against_iscsi '1 MiB sequential read' MB/s 1 tank seqread 8
}

row_nbd_write() {
    against_iscsi '1 MiB sequential overwrite' MB/s 1 tank seqwrite 8
    against_iscsi '4 KiB random write' IOPS 1 tank randwrite 32
}
