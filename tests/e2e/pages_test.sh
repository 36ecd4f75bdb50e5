#!/bin/bash
# Page maps, with the jobs that move pages under a host.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=tests/e2e/api.sh
source "$ROOT/tests/e2e/api.sh"

test_a_write_after_a_snapshot_takes_one_page() {
    serve rdp 4 8M
    qemu-io -f raw -c 'write -P 1 0 8M' "$URL"
    ctl snapshot create tank/vol@before
    qemu-io -f raw -c 'write -P 2 68k 4k' -c 'write -P 3 4M 512' "$URL"
    expect_pool tank '.used_bytes == 8 * 1048576 + 8192'
    expect_json "$(ctl --json volume show tank/vol)" '.unique_bytes == 8192 and .snapshots_bytes == 8192'
    qemu-io -r -f raw -c 'read -P 1 0 8M' "$(export_url tank/vol@before)"
}

test_cleaning_and_folding_keep_the_data_under_load_and_through_a_kill() {
    serve rdp 4 32M
    load --fill "$URL"
    ctl snapshot create tank/vol@before
    cp load.state before.state
    ctl pool set tank clean-reserve=100 fold=on
    start_load "$URL"
    wait_for pool_is tank '.cleaned_bytes > 0'
    crash reod
    start_small_reod
    wait_for_load
    stop_load
    LOAD=before load "$(export_url tank/vol@before)"

    ctl snapshot delete tank/vol@before --yes
    load --fill "$URL"
    load --requests 300 "$URL"
    expect_whole 2
    api 200 GET /metrics
    expect_match "$REPLY" '^reo_pool_folded_bytes_total\{pool="tank"\} [1-9]'
    expect_match "$REPLY" '^reo_pool_cleaned_bytes_total\{pool="tank"\} [0-9]'
    expect_data_without "${DISKS[@]:0:2}"
}

run_tests "$@"
