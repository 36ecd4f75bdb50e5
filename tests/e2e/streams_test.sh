#!/bin/bash
# snapshot send and receive, between two gateways and through files.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=tests/e2e/api.sh
source "$ROOT/tests/e2e/api.sh"

# tank/vol@a here, and the empty pool "vault" on the other gateway.
serve_two_sites() {
    serve raid5 3 16M
    load --fill "$URL"
    snapshot a
    URL='' other start_small_reod
    other ctl pool create vault --code mirror "$(new_disk far0)" "$(new_disk far1)" >/dev/null
}

# snapshot NAME: and what it must hold, as NAME.state.
snapshot() {
    ctl snapshot create "tank/vol@$1" >/dev/null
    cp load.state "$1.state"
}

# expect_far VOL[@SNAP] STATE
expect_far() {
    LOAD=$2 load "$(other export_url "vault/$1")"
}

far_snapshots() {
    other query '[.items[].name] | join(" ")' snapshot list vault/vol
}

test_a_replica_follows_is_promoted_and_sends_its_changes_back() {
    local far saved
    serve_two_sites
    ctl snapshot send tank/vol@a | other ctl snapshot receive vault/vol
    load --requests 300 "$URL"
    snapshot b
    ctl snapshot send tank/vol@b --from tank/vol@a | other ctl snapshot receive vault/vol
    expect_equal "$(other query .identity volume show vault/vol@b)" "$(query .identity volume show tank/vol@b)"
    expect_equal "$(other query .replica volume show vault/vol)" true
    load --requests 100 "$URL"
    crash other
    URL='' other start_small_reod
    expect_far vol@a a
    expect_far vol b
    far=$(other export_url vault/vol)
    expect_failure . reo-bench --pattern randwrite --seconds 1 --yes "$far"
    expect_far vol b

    other ctl volume promote vault/vol
    cp b.state far.state
    LOAD=far load --requests 300 "$far"
    other ctl snapshot create vault/vol@c
    other ctl snapshot send vault/vol@c --from vault/vol@b --output back
    start_load "$URL"
    expect_failure 'are connected' ctl snapshot receive tank/vol --input back
    stop_load
    cp load.state unsent.state
    saved=$(query .saved snapshot receive tank/vol --input back)
    LOAD=far load "$URL"
    LOAD=unsent load "$(export_url "tank/$saved")"
    expect_equal "$(query .replica volume show tank/vol)" true
}

test_a_bad_stream_changes_nothing() {
    local used size
    serve_two_sites
    ctl snapshot send tank/vol@a --output whole
    other ctl snapshot receive vault/vol --input whole
    load --fill "$URL"
    snapshot b
    ctl snapshot send tank/vol@b --from tank/vol@a >changes
    used=$(other query .used_bytes pool show vault)
    size=$(stat -c %s changes)
    receive() { other ctl snapshot receive vault/vol --input "$1"; }
    expect_failure 'is empty' receive /dev/null
    expect_failure 'No such file' receive none
    expect_failure 'not a stream' receive <(gzip -1 <changes)
    expect_failure 'cut short, after 7 bytes' receive <(head -c 7 changes)
    expect_failure 'cut short' receive <(head -c $((size - 1)) changes)
    expect_failure 'damaged' receive <(head -c $((size / 2)) changes && tail -c $((size / 2 - 1)) changes && echo ab)
    expect_failure 'damaged' receive <(cat changes "$BIN/reoctl")
    expect_failure 'is that snapshot already' receive whole
    other ctl pool wait vault
    expect_equal "$(far_snapshots) $(other query .used_bytes pool show vault)" "vol@a $used"
    expect_far vol a
    receive changes
    expect_far vol b
}

has_used() {
    (($(other query .used_bytes pool show vault) >= $1))
}

test_half_a_stream_is_gone_after_a_signal_and_goes_on_after_a_kill() {
    local pipe signalled
    serve_two_sites
    ctl snapshot send tank/vol@a --output whole
    mkfifo fifo
    for signalled in receiver other; do
        start receiver reoctl --state-dir other snapshot receive vault/vol --input fifo
        exec {pipe}>fifo
        head -c 9M whole >&"$pipe"
        wait_for has_used $((8 << 20))
        expect_equal "$(other query '.items | length' volume list)" 0
        if [[ $signalled == other ]]; then
            crash other
            URL='' other start_small_reod
            tail -c +$((9 << 20 | 1)) whole >&"$pipe" || true
        else
            kill "${PIDS[receiver]}"
        fi
        exec {pipe}>&-
        if wait "${PIDS[receiver]}"; then fail 'half a stream was received'; fi
        unset 'PIDS[receiver]'
        [[ $signalled != other ]] || break
        other ctl pool wait vault
        other expect_pool vault '.used_bytes == 0 and .volumes == 0'
    done
    other expect_pool vault '.volumes == 0'
    expect_json "$(other ctl --json receipt list vault)" ".receipts | length == 1 and .[0].offset >= $((4 << 20))"
    other ctl snapshot receive vault/vol --input whole
    other expect_pool vault ".io.written_bytes <= $((12 << 20))"
    expect_far vol a

    head -c "$(od -An -tu4 -j8 -N4 whole)" whole >start
    other api 200 POST /v1/pools/vault/receive/second @start
    other ctl receipt drop vault "$(REO_STATE_DIR=other reoctl complete receipt drop vault '')"
    expect_equal "$(other ctl receipt list vault)" 'No stream is unfinished.'
}

test_files_of_streams_restore_in_one_go() {
    serve_two_sites
    ctl volume resize tank/vol --size $(((1 << 59) + 512))
    snapshot b
    expect_match "$(ctl snapshot send tank/vol@a --output 1.reo)" 'tank/vol@a is sent, in 16.0 MiB'
    expect_equal "$(query '.stream_bytes < 1000' snapshot send tank/vol@b --from tank/vol@a --output 2.reo)" true
    expect_failure 'no snapshot' ctl snapshot send tank/vol@none --output 2.reo
    expect_failure 'No space left' ctl snapshot send tank/vol@a --output /dev/full
    expect_failure 'same pool' ctl snapshot send tank/vol@b --from vault/vol@a
    expect_failure 'read-only token' ctl --token-file reod/token-read-only snapshot send tank/vol@a
    expect_equal "$(echo ./*.reo*)" './1.reo ./2.reo'
    cat 1.reo 2.reo | other ctl snapshot receive vault/vol
    expect_equal "$(far_snapshots) $(other query .size_bytes volume show vault/vol)" "vol@a vol@b $(((1 << 59) + 512))"
    expect_far vol@a a
}

test_a_terminal_gets_a_bar_and_never_the_stream() {
    serve raid5 3 4M
    load --fill "$URL"
    snapshot a
    local command="reoctl --state-dir $T/reod snapshot"
    expect_exit 1 script -qec "$command send tank/vol@a" /dev/null
    expect_match "$SAID" 'not for a terminal'
    expect_match "$(script -qec "$command send tank/vol@a >whole" /dev/null)" 'send  \[#+\] 100%  4.0 MiB'
    expect_match "$(script -qec "$command receive tank/copy <whole" /dev/null)" 'receive  \[#+\] 100%'
}

# Its volume has 1 MiB and one sector. It got "first" at 0 and "gone" at 64 KiB; then lost that, and got "last".
test_streams_of_version_1_stay_readable() {
    start_small_reod
    ctl pool create tank --code raid0 "$(new_disk d0)"
    xz -dc "$ROOT/tests/fixtures/stream-1.xz" | ctl snapshot receive tank/old
    qemu-img convert -O raw "$(export_url tank/old@one)" one
    qemu-img convert -O raw "$(export_url tank/old@two)" two
    expect_equal "$(strings -t d one | xargs)" '0 first 65536 gone'
    expect_equal "$(strings -t d two | xargs) $(stat -c %s two)" '0 first 1048576 last 1049088'
}

run_tests "$@"
