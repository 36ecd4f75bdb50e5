#!/bin/bash
# reo-bench, against stock tgt, whose backing file shows what was written.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

plain_lun() {
    truncate -s 16M lun blank
    start_plain_tgt "$T/lun"
}

test_writes_need_yes_and_stay_in_range() {
    plain_lun
    echo '0,8,4096,w,0.0' >trace
    expect_failure 'add --yes' reo-bench --pattern oltp "$PLAIN_URL"
    expect_failure 'add --yes' reo-bench --trace trace "$PLAIN_URL"
    expect_match "$(reo-bench --pattern web --seconds 1 "$PLAIN_URL")" 'IOPS, .* MB/s, p50 .* p99 '
    expect_failure '1 MiB or more' reo-bench --pattern fill --size 0 --yes "$PLAIN_URL"
    cmp lun blank
    expect_json "$(reo-bench --pattern fill --offset 4M --size 8M --yes --json "$PLAIN_URL")" \
        '.writes == 8 and .bytes == 8388608 and .p50_ms <= .p99_ms and .p99_ms <= .longest_ms'
    expect_json "$(reo-bench --pattern fs --offset 4M --size 8M --seconds 1 --yes --json "$PLAIN_URL")" \
        '.writes > 0 and .reads > .writes'
    cmp -n 4M lun blank
    cmp -i 12M lun blank
    (($(gzip -1 <lun | wc -c) > 8000000)) || fail 'what it writes can be compressed'
}

test_a_write_does_not_repeat_what_was_just_read() {
    plain_lun
    printf '0,0,4096,r,0.0\n0,8,4096,w,0.0\n' >trace
    reo-bench --trace trace --depth 1 --yes "$PLAIN_URL"
    (($(tr -d '\0' <lun | wc -c) > 4000)) || fail 'it wrote the zeros that it had read'
}

test_replays_both_trace_formats() {
    plain_lun
    printf '\xef\xbb\xbf0,8,4096,W,0.0\r\n\r\n1,99999999999,512,r,0.1,extra\r\n0,0,3145728,R,0.3' >spc
    expect_json "$(reo-bench --trace spc --timed --yes --json "$PLAIN_URL")" \
        '.writes == 1 and .bytes == 4096 + 512 + 3145728 and .seconds > 0.2'
    cmp -n 4096 lun blank
    cmp -i 8192 lun blank
    expect_match "$(cmp lun blank || true)" 'differ'
    printf '0\t8\t4096\tr\t0.0\n;;;;\n0;16;512;R;0.1\n' >spreadsheet
    expect_json "$(reo-bench --trace spreadsheet --json "$PLAIN_URL")" '.reads == 2 and .bytes == 4608'
    printf '0\t8\t4096\tr\t0,5\n' >>spreadsheet
    expect_failure 'line 4: the time' reo-bench --trace spreadsheet "$PLAIN_URL"
    printf '1000 0 64 16 1\r2000 3 8 8 1\r\n' >disksim
    expect_json "$(reo-bench --trace disksim --json "$PLAIN_URL")" '.reads == 2 and .bytes == 12288'
    echo '3000 0 sixty 16 1' >>disksim
    expect_failure 'disksim: line 3: the sector' reo-bench --trace disksim "$PLAIN_URL"
}

test_names_bad_input() {
    plain_lun
    expect_failure "no pattern is called 'oltpp'" reo-bench --pattern oltpp "$PLAIN_URL"
    expect_failure 'from 1 to 256' reo-bench --depth 0 "$PLAIN_URL"
    expect_failure 'passes the end of the LUN' reo-bench --size 1G "$PLAIN_URL"
    expect_failure 'nothing was measured' reo-bench --pattern fill --warmup 600 --yes "$PLAIN_URL"
    expect_failure 'cannot log in' reo-bench "iscsi://127.0.0.1:$(free_port)/iqn.2026-01.org.reo:none/1"
    expect_failure 'cannot log in' reo-bench "${PLAIN_URL/plain/other}"
    truncate -s 1M lun
    expect_failure 'read of 1048576 bytes at' reo-bench --pattern seqread "$PLAIN_URL"
}

run_tests "$@"
