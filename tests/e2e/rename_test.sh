#!/bin/bash
# Giving a pool another name, where it is or as it is imported.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

expect_pools() {
    expect_equal "$(query '[.items[].name] | join(" ")' pool list)" "$1"
}

# The name that the labels in this directory have, as another machine sees it.
name_on_disks() {
    GATEWAY=other query '.items[].name' pool scan "$1"
}

test_a_pool_is_renamed_under_load_and_keeps_its_urls_and_secrets() {
    local locked
    GATEWAY=other start_small_reod
    serve raid5 3 4M
    ctl volume create tank/locked --size 1M
    echo a-long-enough-secret >secret
    locked=$(export_url tank/locked --chap-user holder --chap-secret-file secret)
    mkdir elsewhere
    ctl pool create taken --code raid0 "$(new_disk elsewhere/disk)"
    expect_failure 'already exists' ctl pool rename tank taken
    expect_failure 'a/b' ctl pool rename tank a/b
    expect_failure 'did you mean tank' ctl pool rename tnak vault
    ctl member pull tank d0

    start_load --fill "$URL"
    ctl pool rename tank a-vault
    wait_for_load
    stop_load
    expect_json "$(cat load.json)" '.reconnects == 0'
    expect_pools 'a-vault taken'
    expect_json "$(ctl --json event list a-vault)" 'all(.items[]; .pool == "a-vault") and any(.items[]; .text | test("renamed"))'
    ctl volume create a-vault/new --size 1M
    expect_match "$(export_url a-vault/new)" ':a-vault\.new\.'
    crash reod
    start_small_reod
    expect_pools 'a-vault taken'
    expect_equal "$(name_on_disks "$T")" a-vault
    expect_equal "$(query .url volume show a-vault/vol)" "$URL"
    iscsi-readcapacity16 "${locked/:\/\//://holder%a-long-enough-secret@}"
    ctl member insert a-vault d0
    wait_for pool_is a-vault '.state == "healthy"'
    load "$URL"

    # A pool that cannot open is left as a crash would leave it: with only its record renamed.
    stop reod
    mkdir away && mv d0 d1 d2 away
    start_reod --cache 32M
    ctl pool rename a-vault tank
    crash reod
    mv away/* .
    start_small_reod
    expect_equal "$(name_on_disks "$T")" tank
    load "$URL"
}

test_a_second_pool_of_one_name_is_imported_as_another() {
    local id before
    GATEWAY=other start_small_reod
    serve mirror 2 4M
    load --fill "$URL"
    id=$(query .id pool show tank)
    ctl pool release tank
    mkdir theirs && mv d0 d1 theirs
    LOAD=ours URL='' serve mirror 2 4M
    expect_failure "pool import $id --as NEW" ctl pool import "$id" theirs
    expect_failure 'another pool named tank' ctl pool import "$id" theirs --as tank

    before=$(stat -c %y theirs/*)
    ctl pool import tank theirs --as borrowed --read-only
    restart_reod
    load "$(query .url volume show borrowed/vol)"
    ctl pool release borrowed --force
    expect_equal "$(stat -c %y theirs/*)" "$before"

    ctl pool import tank theirs --as old
    ctl pool import "$id" theirs --as old
    expect_failure 'here already, as old' ctl pool import "$id" theirs --as older
    crash reod
    start_small_reod
    expect_pools 'old tank'
    expect_equal "$(name_on_disks theirs)" old
    expect_equal "$(query .url volume show old/vol)" "$URL"
    load "$URL"
    LOAD=ours load --fill "$(query .url volume show tank/vol)"
    load "$URL"
}

run_tests "$@"
