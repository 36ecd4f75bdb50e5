#!/bin/bash
# pool upgrade, on pools that the last release stored.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=tests/e2e/api.sh
source "$ROOT/tests/e2e/api.sh"
# shellcheck source=tests/e2e/superblock.sh
source "$ROOT/tests/e2e/superblock.sh"
# shellcheck source=tests/compat/lib.sh
source "$ROOT/tests/compat/lib.sh"

# expect_gauges UPGRADABLE UPGRADING
expect_gauges() {
    api 200 GET /metrics
    expect_match "$REPLY" "^reo_pool_upgradable\{pool=\"tank\"\} $1$"
    expect_match "$REPLY" "^reo_pool_upgrading\{pool=\"tank\"\} $2$"
}

record_version() {
    jq .version reod/pools/tank.json
}

test_status_offers_it_and_stays_healthy() {
    local job
    serve_fixture clean
    expect_exit 0 ctl status
    expect_match "$SAID" '^tank  HEALTHY '
    expect_match "$SAID" '^An upgrade would bring keyed-checksums: .+'
    expect_match "$SAID" '^  Next: reoctl pool upgrade tank --yes'
    expect_match "$(ctl pool show tank)" '^upgradable +yes$'
    expect_gauges 1 0
    expect_failure 'needs --yes' ctl pool upgrade tank
    expect_features '[]'
    expect_equal "$(record_version)" 1

    ctl pool set tank scrub-max=64K
    api 202 POST /v1/pools/tank/upgrade
    job=$(jq .job.id <<<"$REPLY")
    expect_equal "$(record_version)" 2
    expect_equal "$(query .job.id pool upgrade tank --yes)" "$job"
    expect_failure 'cannot be cancelled' ctl job cancel "$job"
    ctl job pause "$job"
    expect_exit 0 ctl status
    expect_match "$SAID" '^upgrade .* paused'
    expect_match "$SAID" '^The upgrade is unfinished'
    expect_gauges 0 1
    ctl job resume "$job"
    ctl pool set tank scrub-max=0
    upgrade_tank

    expect_exit 0 ctl status
    expect_equal "$(wc -l <<<"$SAID")" 2
    expect_match "$(ctl pool show tank)" '^features +keyed-checksums,page-maps,classes,replicas$'
    expect_gauges 0 0
    expect_match "$(ctl pool upgrade tank --yes --wait)" '^tank has every feature of this release'
    expect_equal "$(ctl event list tank | grep -c 'keyed-checksums turned on')" 1
}

test_a_new_pool_needs_none() {
    serve mirror 2
    expect_features "$ALL_FEATURES"
    expect_equal "$(record_version)" 2
    expect_json "$(ctl --json pool upgrade tank --yes --wait)" ".job == null and .features == $ALL_FEATURES"
    ctl pool release tank
    ctl pool import tank
    expect_equal "$(record_version)" 2
}

test_a_refused_upgrade_leaves_the_pool_and_its_record_as_they_were() {
    serve_fixture clean
    mkdir reod/pools/tank.json.new # where the record is written first
    expect_failure 'cannot write .*tank.json' ctl pool upgrade tank --yes
    expect_features '[]'
    rmdir reod/pools/tank.json.new
    ctl pool release tank
    ctl pool import tank --read-only
    expect_failure 'read-only' ctl pool upgrade tank --yes
    expect_features '[]'
    expect_equal "$(record_version)" 1
}

# As after a crash between the record and the labels.
test_a_record_that_is_ahead_of_the_pool_is_put_back() {
    local record
    unpack_fixture "$FIXTURES-clean.tar.xz"
    record=$(jq ".version = 2 | .features = $ALL_FEATURES" reod/pools/tank.json)
    echo "$record" >reod/pools/tank.json
    start_small_reod
    wait_for pool_is tank .upgradable
    expect_equal "$(record_version)" 1
}

test_under_load_with_a_kill_in_the_middle() {
    local job
    serve_fixture clean
    load --fill "$URL"
    ctl pool wait tank
    start_load --rate 300 "$URL"
    ctl pool set tank scrub-max=4M
    job=$(query .job.id pool upgrade tank --yes)
    wait_for job_passed upgrade 10
    ctl pool set tank scrub-max=64K
    wait_for_load 50
    crash reod
    start_small_reod
    expect_pool tank ".upgrading and any(.jobs[]; .id == $job and .ended == 0)"
    wait_for_load 50
    ctl pool set tank scrub-max=0
    upgrade_tank
    stop_load
    expect_whole 2
    expect_pool tank '([.members[].errors.checksum] | add) == 0'
    expect_data_without d1 d4
    expect_fixture_contents
}

test_with_two_parities_it_heals_a_lost_superblock_write() {
    serve_fixture clean
    lose_a_superblock_write
    upgrade_tank
    expect_pool tank 'any(.jobs[]; .kind == "upgrade" and .repaired_bytes > 0 and .lost_bytes == 0)'
    expect_equal "$(read_like "$URL" vol.image) $(read_like "$NEXT_URL" next.image)" 'right right'
    expect_whole 2
    stop reod
    rm "$LIAR"
    start_small_reod
    expect_equal "$(read_like "$URL" vol.image) $(read_like "$NEXT_URL" next.image)" 'right right'
}

test_with_one_parity_it_lists_the_pages_that_may_be_wrong() {
    serve_fixture crashed
    lose_a_superblock_write
    expect_exit 0 ctl pool upgrade tank --yes --wait
    expect_match "$SAID" 'could not recover .* see reoctl pool errors tank'
    expect_exit 2 ctl status
    ctl --json pool errors tank >listed
    expect_json "$(<listed)" 'any(.items[]; . == {volume: "vol", offset: 0, length: 4096})'
    expect_json "$(<listed)" '[.items[].length] | add <= 2 * 4096'
    restart_reod
    expect_equal "$(read_like "$URL" vol.image)" error
    if [[ $(jq 'any(.items[]; .volume == "next")' listed) == true ]]; then
        expect_equal "$(read_like "$NEXT_URL" next.image)" error
    else
        expect_equal "$(read_like "$NEXT_URL" next.image)" right
    fi

    write_file "$URL" vol.image
    write_file "$NEXT_URL" next.image
    expect_whole 1
    expect_equal "$(read_like "$URL" vol.image) $(read_like "$NEXT_URL" next.image)" 'right right'
    expect_fixture_contents
}

run_tests "$@"
