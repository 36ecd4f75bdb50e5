# shellcheck shell=bash disable=SC2034
# The table "encryption": an encrypted pool against a plain one beside it, on devices of the same kind.

ROWS_OF['encryption']='encryption_fast encryption_hdd'

begin_encryption() {
    default ROUNDS 3 1
    default RUN_SECONDS 2
    default WARMUP_SECONDS 1
    default DATA_MIB 1024
    default CACHE_MIB 256
    default_shape
    default_hard_disks
    begin_table "Encrypted, against plain: $(describe_shape)"
}

# twin_pools KIND: "plain" and "secret", in a new sandbox.
twin_pools() {
    TMPDIR=$MEMORY_DIR enter_sandbox
    WIDTH=$((2 * WIDTH)) DATA_MIB=$((2 * DATA_MIB)) "attach_$1"
    start_gateway
    filled_pool plain "$CODE" --force "${DEVICES[@]:0:WIDTH}"
    filled_pool secret "$CODE" --force "${DEVICES[@]:WIDTH:WIDTH}" --encryption-key-file "$(key_file)" 2>/dev/null
}

# against_plain WORK UNIT TARGET PATTERN DEPTH
against_plain() {
    local load="--pattern $4 --depth $5"
    compare "$1, depth $5" "$2" "$3" "speed $2 secret $load" "speed $2 plain $load"
}

row_encryption_fast() (
    twin_pools fast_devices
    against_plain 'Fast devices: 4 KiB random read' IOPS 0.8 randread 32
    against_plain 'Fast devices: 1 MiB sequential read' MB/s 0.8 seqread 8
    against_plain 'Fast devices: 1 MiB sequential overwrite' MB/s 0.8 seqwrite 8
    against_plain 'Fast devices: 4 KiB random write' IOPS 0.8 randwrite 32
)

row_encryption_hdd() (
    twin_pools hard_disks
    against_plain 'Hard disks: 1 MiB sequential read' MB/s 0.95 seqread 8
    against_plain 'Hard disks: 1 MiB sequential overwrite' MB/s 0.95 seqwrite 8
)
