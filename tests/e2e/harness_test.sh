#!/bin/bash
# The verified load against stock tgt on a plain file, where the test can damage the data itself.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

test_load_notices_damage_and_lost_writes() {
    truncate -s 16M lun
    start_plain_tgt "$T/lun"
    load --fill --requests 300 "$PLAIN_URL"
    cp lun old
    load --requests 300 "$PLAIN_URL"
    cp lun new
    printf 'damage' | dd of=lun bs=1 seek=5000100 conv=notrunc status=none
    expect_failure '1 WRONG sectors, first: byte 4999680 .* damaged' load "$PLAIN_URL"
    dd if=old of=lun bs=1M conv=notrunc status=none
    expect_failure 'WRONG .* an intact version' load "$PLAIN_URL"
    dd if=new of=lun bs=1M conv=notrunc status=none
    load "$PLAIN_URL"
    truncate -s 8M lun
    expect_failure 'errors, first: read' load "$PLAIN_URL"
}

test_load_outlives_its_server() {
    truncate -s 16M lun
    start_plain_tgt "$T/lun"
    start_load "$PLAIN_URL"
    crash tgt
    expect_failure 'cannot log in' load "$PLAIN_URL"
    start_plain_tgt "$T/lun"
    wait_for_load
    stop_load
    expect_json "$(cat load.json)" '.reconnects == 1 and .errors == 0 and .writes > 100'
}

run_tests "$@"
