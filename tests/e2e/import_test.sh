#!/bin/bash
# Moving a pool between gateways: release, scan and import.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=tests/e2e/api.sh
source "$ROOT/tests/e2e/api.sh"

test_a_released_pool_moves_with_its_volumes_snapshots_and_exports() {
    local moved
    serve rdp 4
    load --size 8M --fill "$URL"
    ctl snapshot create tank/vol@kept
    ctl pool set tank scrub-every=7d
    ctl pool release tank
    stop reod
    start_reod
    expect_json "$(ctl --json pool list)" '.items == []'

    mkdir new
    mv d0 new/z && mv d1 new/y && mv d2 new/x && mv d3 new/w
    other start_reod --cache 32M
    expect_json "$(other ctl --json pool scan new)" \
        '.items | length == 1 and (.[0] | .name == "tank" and .state == "released" and (.members | length) == 4)'
    other ctl pool import tank
    stop other
    other start_reod --cache 32M
    other expect_pool tank '.state == "healthy" and .settings."scrub-every" == "7d"'
    moved=$(other query .url volume show tank/vol)
    expect_equal "${moved#iscsi://*/}" "${URL#iscsi://*/}"
    other ctl volume show tank/vol@kept
    load "$moved"
}

test_two_reods_never_open_one_pool() {
    serve raid5 3
    load --size 4M --fill "$URL"
    other start_reod --cache 32M
    expect_failure 'in use|already open' other ctl pool import tank d0 d1 d2
    expect_failure 'in use|already open' other ctl pool import tank --force --read-only "$T"
    ctl member pull tank d0
    expect_failure 'in use|already open' other ctl pool import tank --force "$T"
    ctl member insert tank d0
    ctl pool wait tank

    crash reod
    other ctl pool import tank "$T"
    start_reod
    expect_exit 2 ctl status
    expect_match "$SAID" 'another reod'
    load "$(other query .url volume show tank/vol)"
    other ctl pool release tank
    wait_for pool_is tank 'any(.problems[]; .text | test("released"))'
    ctl pool import tank
    load "$URL"
}

test_import_tells_a_known_pool_where_its_members_went() {
    serve raid5 3
    load --size 4M --fill "$URL"
    stop reod
    mkdir new && mv d0 d1 new
    start_reod
    expect_pool tank '.state == "unavailable"'
    ctl pool import tank new
    stop reod
    start_reod
    wait_for pool_is tank '.state == "healthy"'
    load "$URL"
}

test_a_read_only_import_writes_nothing() {
    local before
    serve raid5 3
    load --size 4M --fill "$URL"
    ctl pool release tank
    before=$(stat -c %y "${DISKS[@]}")
    ctl pool import tank --read-only
    expect_failure 'read-only' ctl volume create tank/new --size 1G
    expect_failure 'read-only' ctl volume delete tank/vol --yes
    load "$URL"
    expect_failure 'read-only' ctl pool destroy tank --yes
    expect_failure 'imported already, read-only' ctl pool import tank
    stop reod
    start_reod
    expect_match "$(ctl status)" 'serving reads only'
    load "$URL"
    ctl pool release tank --force
    expect_equal "$(stat -c %y "${DISKS[@]}")" "$before"
}

test_survivors_that_may_be_stale_need_force() {
    serve mirror 3
    load --size 4M --fill "$URL"
    crash reod
    mkdir lone && mv d2 lone
    other start_reod --cache 32M
    expect_failure '--force' other ctl pool import tank lone
    expect_json "$(other ctl --json pool list)" '.items == []'
    other ctl pool import tank lone --force
    load "$(other query .url volume show tank/vol)"
}

test_pools_of_one_name_are_told_apart_by_id() {
    local id
    start_reod --cache 32M
    make_disks 2
    id=$(query .pool.id pool create tank --code raid0 d0)
    ctl pool release tank
    ctl pool create tank --code raid0 d1
    expect_failure 'another pool named tank' ctl pool import "$id" "$T"
    ctl pool release tank
    expect_failure "several pools are named tank.*$id" ctl pool import tank "$T"
    expect_failure 'no member of a pool "tnak"' ctl pool import tnak "$T"
    ctl pool import "$id" "$T"
    expect_pool tank ".id == \"$id\""
    ctl pool destroy tank --yes
    expect_json "$(ctl --json pool scan .)" ".items | length == 1 and .[0].id != \"$id\""
}

run_tests "$@"
