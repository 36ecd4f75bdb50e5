#!/bin/bash
# Each way in which a lone gateway does not serve, against everything that should say so.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=tests/e2e/witnesses.sh
source "$ROOT/tests/e2e/witnesses.sh"

start_watched_reod() {
    start_reod --cache 32M --alert-command "$(alert_command)"
}

unmount_disks() {
    umount --lazy "$T/disks"
}

# Only root may mount a file system, and the others do without the outage that needs one.
mount_disks() {
    mkdir disks
    if mount -t tmpfs -o size=600m tmpfs disks 2>/dev/null; then AT_EXIT+=(unmount_disks); fi
}

run_out_of_room_below() {
    mount -o "remount,size=$(df --output=used disks | tail -n 1 | tr -d ' ')k" disks
    expect_failure 'write failed' sh -c "qemu-io -f raw -c 'write -P 7 0 8M' $URL >&2"
    expect_outage no-room-below 'NO WRITES' reads 'what lies under its members is full'
    mount -o remount,size=600m disks
    expect_all_clear
}

fill_the_pool() {
    expect_failure 'No space' sh -c "qemu-io -f raw -c 'write -P 7 0 512M' $URL >&2"
}

lose_the_portal() {
    local port=${ISCSI_PORT[reod]} tgtd
    tgtd=$(query .server.tgtd_pid status)
    kill -STOP "${PIDS[reod]}"
    kill -KILL "$tgtd"
    wait_for is_not_listening "$port"
    IGNORES_SIGTERM+=(squatter)
    start squatter python3 -m http.server --bind 127.0.0.1 "$port"
    wait_for is_listening "$port"
    kill -CONT "${PIDS[reod]}"
}

# spoil_pages_of BYTE FILE...: every page that holds nothing else.
spoil_pages_of() {
    python3 - "$@" <<'END'
import mmap, sys
for path in sys.argv[2:]:
    with open(path, "r+b") as file, mmap.mmap(file.fileno(), 0) as disk:
        for start in range(0, len(disk), 4096):
            if disk[start:start + 4096] == bytes([int(sys.argv[1])]) * 4096:
                disk[start] ^= 1
END
}

test_every_outage_is_told_by_status_metrics_alerts_and_the_dashboard() {
    mount_disks
    start_watched_reod
    truncate -s 256M disks/d{0,1}
    ctl pool create tank --code mirror disks/d{0,1}
    ctl volume create tank/vol --size 1G
    URL=$(export_url tank/vol)
    open_dashboard
    expect_all_clear
    expect_rules_firing critical 0
    expect_rules_firing warning 0

    if mountpoint -q disks; then run_out_of_room_below; fi

    fill_the_pool
    expect_outage pool-full 'NO WRITES' reads 'tank is full'
    qemu-io -f raw -c 'read -P 7 0 1M' -c 'discard 1M 511M' "$URL"
    wait_for grep '^resolved|tank|.*tank is full' alerts
    expect_all_clear

    lose_the_portal
    expect_outage no-iscsi UNAVAILABLE nothing 'already in use'
    crash squatter
    expect_all_clear

    ctl member pull tank disks/d0
    expect_witnesses member-out warning 'd0 was pulled'
    ctl member pull tank disks/d1 --force
    expect_outage unavailable UNAVAILABLE nothing 'too few working members'
    expect_equal "$(grep -c '^member-out|' alerts)" 2 # the events, and not their problems again
    ctl member insert tank disks/d1
    ctl member insert tank disks/d0
    expect_all_clear

    qemu-io -f raw -c 'write -P 9 0 4k' "$URL"
    echo a-long-enough-secret >secret
    ctl target set tank/vol --chap-user alice --chap-secret-file secret
    stop reod
    spoil_pages_of 9 disks/d{0,1}
    rm reod/chap/*
    mkdir disks/away
    mv disks/d{0,1} disks/away
    start_watched_reod
    expect_outage unavailable UNAVAILABLE nothing 'tank is not open'
    mv disks/away/* disks
    expect_outage target-closed CRITICAL partly 'tank/vol is closed'
    ctl target set tank/vol --chap-secret-file secret
    expect_all_clear

    URL=${URL/:\/\//://alice%a-long-enough-secret@}
    expect_failure 'read failed' sh -c "qemu-io -f raw -c 'read 0 4k' $URL >&2"
    expect_outage data-lost 'DATA LOST' all 'of data is lost'
    expect_quiet_console
}

test_the_last_scrub_is_shown_and_every_kind_is_in_the_manual() {
    local kind
    serve mirror 2
    expect_match "$(ctl pool show tank)" '^last scrub +never$'
    ctl pool scrub tank --wait
    expect_pool tank '.last_scrub >= .jobs[0].started and .last_scrub <= now and .scrub_age_seconds <= now - .last_scrub + 1'
    expect_match "$(ctl pool show tank)" '^last scrub +2[0-9]{3}-'
    api 200 GET /metrics
    expect_match "$REPLY" "^reo_pool_last_scrub_timestamp_seconds\{pool=\"tank\"\} $(query .last_scrub pool show tank)$"
    while read -r kind; do
        grep -q "^| \`$kind\` |" "$ROOT/docs/monitoring.md" || fail "docs/monitoring.md lacks $kind"
    done < <(sed -n 's/^reo_problems.*kind="\([^"]*\)".*/\1/p' <<<"$REPLY")
}

run_tests "$@"
