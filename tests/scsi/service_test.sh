#!/bin/bash
# One sick part, whether a pool, a session or a portal, does not stop the rest.
# shellcheck source=tests/scsi/lib.sh
source "$(dirname "$0")/lib.sh"

test_stalled_pool_leaves_room_for_another_and_fails_no_write() {
    serve raid5 3
    local well second flood
    second=$(export_new second --target vol)
    ctl pool create well --code raid0 "$(new_disk w0)" >/dev/null
    ctl volume create well/vol --size 64M >/dev/null
    well=$(export_url well/vol)
    qemu-io -f raw -c 'write 0 1M' "$URL" >/dev/null
    stall_tank
    # Together they ask for more slots than the ring has, and for more pages.
    for flood in small{1..9}; do start_flood "$flood" "$URL" 120 512; done
    wait_for commands_reach 400
    start_flood large "$second" 40 4M
    wait_for sessions_are 10
    qemu-io -f raw -c 'write -P 5 0 32M' -c 'read -P 5 0 32M' "$well" >/dev/null
    expect_equal "$(query .export.errors volume show tank/vol)" 0 # no hold had to run out for that
    revive_tank
    expect_floods_end small{1..9} large
}

has_secret() {
    [[ -n $(ls reod/chap) ]]
}

test_slow_pool_does_not_hold_up_the_exports_of_another() {
    serve raid0 1
    ctl pool create well --code raid0 "$(new_disk w0)" >/dev/null
    ctl volume create well/vol --size 16M >/dev/null
    ctl pool set tank drills=on >/dev/null
    echo open-sesame-1234 >secret
    start fault reoctl member fault tank "${DISKS[0]}" delay=4s
    wait_for pool_is tank '.members[0].faults != null and .members[0].faults != ""'
    start change reoctl target set tank/vol --chap-user alice --chap-secret-file secret
    wait_for has_secret # its record is written next
    export_url well/vol >/dev/null
    expect_equal "$(query '.items[0].chap_user' target list tank)" null
    crash reod
}

test_abort_and_reset_are_both_answered() {
    serve raid5 3
    qemu-io -f raw -c 'write 0 1M' "$URL" >/dev/null
    stall_tank
    timeout 60 reo-initiator abort "$URL" "$ALICE"
    revive_tank
    timeout 60 reo-initiator abort "$URL" "$ALICE"
    wait_for sessions_are 0
    ctl volume unexport tank/vol >/dev/null
    expect_match "$(send "$(export_url tank/vol)" "$ALICE" "$READ_BLOCK")" "$GOOD"
}

status_names() {
    [[ $(ctl status || true) == *"$1"* ]]
}

test_frozen_tgtd_is_reported() {
    serve raid0 1
    local pid
    pid=$(tgtd_pid)
    kill -STOP "$pid"
    wait_for status_names 'tgtd does not answer'
    kill -CONT "$pid"
    wait_for ctl status
    expect_equal "$(tgtd_pid)" "$pid"
}

# discovered PORTAL
discovered() {
    iscsi-ls "iscsi://$1" | sed -n 's/.* Portal://p' | sort | xargs
}

test_portal_waits_for_its_address() {
    if [[ -z ${OWN_NETWORK:-} ]]; then
        OWN_NETWORK=1 unshare --map-root-user --net "$ROOT/tests/scsi/service_test.sh" portal_waits_for_its_address
        return
    fi
    local late=10.0.0.1:3260 first
    ip link set lo up
    start_reod --iscsi $late --iscsi 0.0.0.0:3261
    first=127.0.0.1:${ISCSI_PORT[reod]}
    serve mirror 2
    expect_match "$(ctl status || echo "exit $?")" "portal $late is not listening"
    expect_equal "$(discovered "$first")" "$first,1 127.0.0.1:3261,1"

    ip address add 10.0.0.1/32 dev lo
    ctl target set tank/vol --allow 0.0.0.0/0 >/dev/null
    wait_for_lun "iscsi://$late/${URL#iscsi://*/}"
    wait_for ctl status
    expect_equal "$(discovered "$first")" "$late,1 $first,1 127.0.0.1:3261,1"
    expect_equal "$(discovered $late)" "$late,1 10.0.0.1:3261,1"
    ip address del 10.0.0.1/32 dev lo
    wait_for status_names "portal $late is not listening"

    # Nor does the API's address, or that of a portal whose port is yet to be picked.
    stop reod
    start reod reod --state-dir "$T/reod" --iscsi "$first" --iscsi 10.0.0.1:0 --api 10.0.0.1:7360 --api-no-tls
    wait_for_lun "$URL"
    ip address add 10.0.0.1/32 dev lo
    wait_for ctl status
}

run_tests "$@"
