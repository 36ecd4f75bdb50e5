#!/bin/bash
# What the last release left behind: its pools open whole, before and after an upgrade, and its interface is there.
# shellcheck source=tests/scsi/lib.sh
source "$(dirname "$0")/../scsi/lib.sh"
# shellcheck source=tests/compat/lib.sh
source "$ROOT/tests/compat/lib.sh"
# shellcheck source=tests/compat/interface.sh
source "$ROOT/tests/compat/interface.sh"

# The block is one that holds zeros, so the contents stay as they are.
expect_alice_holds_the_reservation() {
    local url write='2a000000004000000100 fill 512 00'
    url=$(url_of reserved)
    expect_match "$(send "$url" "$BOB" "$READY" "$write" | tail -n 1)" "$CONFLICT"
    expect_match "$(send "$url" "$ALICE" "$READY" "$write" | tail -n 1)" "$GOOD"
}

expect_as_stored() {
    expect_fixture_contents
    expect_alice_holds_the_reservation
    expect_pool tank '.lost_bytes == 0 and ([.members[].errors.checksum] | add) == 0'
}

# expect_redundant SURVIVES MEMBER...: after the upgrade, from the members and not the cache, and without these.
expect_redundant() {
    restart_reod
    expect_features "$ALL_FEATURES"
    expect_whole "$1"
    expect_as_stored
    stop reod
    rm "${@:2}"
    start_small_reod
    expect_fixture_contents
}

test_a_pool_that_was_closed() {
    serve_fixture clean
    expect_features '[]'
    expect_whole 2
    expect_as_stored
    upgrade_tank
    expect_redundant 2 d0 d2
}

test_a_pool_with_writes_in_its_log() {
    serve_fixture crashed
    expect_features '[]'
    expect_as_stored
    upgrade_tank
    expect_redundant 1 d1
}

test_a_degraded_pool_whose_upgrade_waits_for_the_member() {
    serve_fixture degraded
    expect_pool tank '.state == "degraded" and .survives == 1'
    expect_as_stored
    ctl pool upgrade tank --yes
    wait_for upgrade_waits_for_a_member
    restart_reod
    wait_for upgrade_waits_for_a_member
    expect_match "$(ctl status || true)" '^upgrade .* waiting: .*member'
    expect_as_stored
    mv away/d1 .
    ctl member insert tank "$T/d1"
    ctl pool wait tank
    expect_redundant 2 d0 d2
}

upgrade_waits_for_a_member() {
    pool_is tank '.upgrading and any(.jobs[]; .kind == "upgrade" and .state == "waiting" and (.message | test("member")))'
}

test_a_pool_in_the_middle_of_a_migration() {
    serve_fixture migrating
    expect_pool tank '[.layouts[] | select(.used_bytes > 0)] | length == 2'
    expect_as_stored
    ctl pool upgrade tank --yes
    expect_as_stored
    ctl pool set tank migrate-max=0
    ctl job resume "$(query '.jobs[] | select(.kind == "migrate").id' pool show tank)"
    ctl pool wait tank
    expect_pool tank '[.layouts[].code] == ["xcode"]'
    expect_redundant 2 d0 d3
}

# Passes on the released lines, but for those whose command or route now only needs less.
unless_it_needs_less() {
    jq -Rr --rawfile now now '
        def needs: capture("^(?<what>.* needs .*)\\[(?<list>.*)\\]$") | .list |= [scan("[^ ,]+")];
        select([needs as $was | $now | split("\n")[] | needs | select(.what == $was.what and .list - $was.list == [])] == [])'
}

test_an_encrypted_pool_with_a_hold_limits_a_host_and_a_token() {
    local url
    unpack_fixture "$ROOT/tests/fixtures/encrypted.tar.xz"
    nbd_option
    start_reod --cache 32M "$NBD_OPTION"
    wait_for pool_is tank '.state == "locked"'
    ctl pool unlock tank --encryption-key-file <(echo "$FIXTURE_KEY") >/dev/null
    expect_json "$(ctl --token-file watcher.token --json volume show tank/db)" '.labels == {team: "billing"} and
        (.settings | .reserve == "on" and .["iops-max"] == "5000" and .["bandwidth-max"] == "1073741824")'
    expect_failure 'has the hold audit' ctl snapshot delete tank/db@monday --yes
    qemu-io -r -f raw -c 'read -P 1 0 8k' "nbd://127.0.0.1:${NBD_PORT[reod]}/tank/db@monday" >/dev/null
    qemu-io -f raw -c 'read -P 1 0 4k' -c 'read -P 2 4k 4k' "nbd://127.0.0.1:${NBD_PORT[reod]}/tank/db" >/dev/null
    url=$(query .url volume show tank/db)
    wait_for iscsi-inq -i "$ALICE" "iscsi://${FIXTURE_CHAP[0]}%${FIXTURE_CHAP[1]}@${url#iscsi://}"
    expect_failure 'Login Failed' iscsi-inq -i "$ALICE" "$url"
    expect_whole 1
}

test_every_command_option_route_field_and_metric_is_still_there() {
    local missing
    list_interface >now
    (($(wc -l <"$FIXTURES-interface.txt") > 1000)) || fail 'the stored list is cut short'
    missing=$(LC_ALL=C comm -23 "$FIXTURES-interface.txt" now | unless_it_needs_less)
    [[ -z $missing ]] || fail "released, and now gone or changed:"$'\n'"$missing"
    expect_equal "$(echo 'route POST /v1/pools needs [name]' | unless_it_needs_less | wc -l)" 1
}

run_tests "$@"
