#!/bin/bash
# SCSI through the real tgtd: long and short transfers, reservations, misbehaving initiators, restarts.
# shellcheck source=tests/scsi/lib.sh
source "$(dirname "$0")/lib.sh"

# cdb16 OPCODE_AND_FLAGS LBA BLOCKS
cdb16() {
    printf '%s%016x%08x0000' "$@"
}

# holds SESSION LBA HEX_BYTE
holds() {
    answers "$1" "$(cdb16 8800 "$2" 1) in 512" "^00 000000 -0 ($3){512}\$"
}

test_long_ranges_and_short_data() {
    serve raid5 3 4T
    local far=$((3 << 31)) five_gib=$((5 << 21)) lba command
    log_in a "$URL" "$ALICE"
    for command in "$(cdb16 9308 $far $five_gib) fill 512 00" \
        "42000000000000001800 out $(printf '0016001000000000%016x%08x00000000' $far $five_gib)"; do
        for lba in $far $((far + five_gib - 1)) $((far + five_gib)); do
            answers a "$(cdb16 8a00 "$lba" 1) fill 512 ab" "$GOOD"
        done
        holds a $far ab
        holds a $((far % (1 << 32))) 00
        answers a "$command" "$GOOD"
        holds a $far 00
        holds a $((far + five_gib - 1)) 00
        holds a $((far + five_gib)) ab
    done
    answers a "$(cdb16 8a00 0 4) fill 512 cd" '^00 000000 \+1536'
    answers a "$(cdb16 8a00 1 4) fill 700 ef" '^02 050e03'
    holds a 0 cd
    holds a 1 00
    answers a "$(cdb16 8a00 0 65536) fill 33554432 12" '^00 000000 -0'
    answers a "$(cdb16 8a00 0 65537) fill 33554944 34" '^02 052400'
    holds a 65535 12
}

test_resize_raises_the_unit_attention() {
    serve raid5 3 64M
    log_in a "$URL" "$ALICE"
    ctl volume resize tank/vol --size +64M >/dev/null
    answers a "$READY" '^02 062a09'
    answers a "25000000000000000000 in 8" ' 0003ffff00000200$'
}

test_reservations_outlast_a_crash() {
    serve raid5 3
    send "$URL" "$ALICE" "5f000000000000001800 out $(printf '%016x%016x0000000001000000' 0 7)" \
        "5f010300000000001800 out $(printf '%016x%032x' 7 0)" >/dev/null
    crash reod
    start_small_reod
    expect_match "$(send "$URL" "$BOB" "$READ_BLOCK")" "$CONFLICT"
    expect_match "$(send "$URL" "$ALICE" "$READ_BLOCK")" "$GOOD"
}

test_dead_initiator_loses_its_reserve6() {
    serve raid5 3
    log_in a "$URL" "$ALICE"
    log_in b "$URL" "$BOB"
    answers a 160000000000 "$GOOD"
    answers b "$READ_BLOCK" "$CONFLICT"
    crash a
    wait_for sessions_are 1
    answers b "$READ_BLOCK" "$GOOD"
}

# Without the remedies tgtd would spin for ever, and the stalled session would never go.
outlast_stall() {
    serve raid5 3
    start stalled reo-initiator stall "$URL" "$ALICE"
    wait_for grep -q stalled stalled.log
    load --fill --requests 300 "$URL"
    wait_for sessions_are 0
    ! has_ended stalled
}

test_stalled_initiator() {
    outlast_stall
}

test_stalled_initiator_without_batching() {
    start_reod --no-batching
    outlast_stall
}

is_gone() {
    [[ ! -e /proc/$1 || $(ps -o state= -p "$1") == Z ]]
}

test_tgtd_comes_back_and_dies_with_reod() {
    serve rdp 4
    local locked pid
    echo open-sesame-1234 >secret
    ctl volume create tank/locked --size 16M >/dev/null
    locked=$(export_url tank/locked --chap-user alice --chap-secret-file secret)
    start_load "$URL"
    for _ in 1 2; do
        kill -KILL "$(tgtd_pid)"
        wait_for_load
    done
    stop_load
    expect_json "$(<load.json)" '.reconnects >= 2'
    expect_match "$(ctl event list)" 'tgtd died'
    expect_match "$(send "$(with_chap "$locked" alice open-sesame-1234)" "$ALICE" "$READ_BLOCK")" "$GOOD"
    expect_failure Authentication send "$locked" "$ALICE" "$READY"
    pid=$(tgtd_pid)
    crash reod
    wait_for is_gone "$pid"
}

test_64_initiators_on_256_luns() {
    serve rdp 4
    # shellcheck disable=SC2016
    seq 2 256 | xargs -P 4 -I{} sh -c \
        'reoctl volume create tank/v$0 --size 1M && reoctl volume export tank/v$0 --target vol --lun $0' {} >/dev/null
    expect_equal "$(reo-initiator crowd "$URL" 64 256)" 'verified 16384 pages'
}

test_system_tgtd() {
    local port name=iqn.2026-01.test:system url
    port=$(free_port)
    url=iscsi://127.0.0.1:$port/$name/1
    start_reod --no-tgtd
    serve rdp 4
    is_not_listening "${ISCSI_PORT[reod]}"
    IGNORES_SIGTERM+=(tgt)
    start tgt env TGT_IPC_SOCKET="$T/tgt.socket" LD_PRELOAD="$BIN/../lib/reo/bs_reo.so" \
        tgtd -f --iscsi "portal=127.0.0.1:$port"
    wait_until_ready tgt plain_tgtadm --mode target --op new --tid 1 --targetname "$name"
    plain_tgtadm --mode logicalunit --op new --tid 1 --lun 1 --bstype reo --backing-store tank/vol \
        --bsopts "state-dir=$T/reod"
    expect_failure 'invalid request' plain_tgtadm --mode logicalunit --op new --tid 1 --lun 2 --bstype reo -b vol
    plain_tgtadm --mode target --op bind --tid 1 --initiator-address ALL
    expect_failure LOGICAL_UNIT_NOT_SUPPORTED send "${url%/1}/257" "$ALICE" "$READY"
    start_load "$url"
    expect_failure 'initiators are connected' ctl volume unexport tank/vol

    # The unit stays with its volume, although another takes the name.
    ctl volume rename tank/vol tank/old >/dev/null
    ctl volume create tank/vol --size 64M >/dev/null
    export_url tank/vol >/dev/null
    log_in a "$url" "$ALICE"
    crash reod
    start_reod --no-tgtd
    wait_for_load
    answers a "$READY" '^02 062900'
    stop_load
    expect_json "$(<load.json)" '.reconnects == 0'

    ctl target set tank/vol --allow-initiator "$BOB" >/dev/null
    answers a "$READ_BLOCK" '^02 052002'
}

run_tests "$@"
