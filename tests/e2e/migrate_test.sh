#!/bin/bash
# Online migration between codes.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

# migrate_through_a_kill SURVIVES LEAST MIGRATE_OPTION...: LEAST is the redundancy to hold meanwhile.
migrate_through_a_kill() {
    ctl pool set tank migrate-max=2M
    ctl pool migrate tank "${@:3}"
    wait_for job_passed migrate 0
    wait_for_load 50
    expect_pool tank ".survives >= $2 and any(.jobs[]; .kind == \"migrate\" and .ended == 0)"
    crash reod
    start_small_reod
    expect_pool tank ".survives >= $2"
    ctl pool set tank migrate-max=10G
    wait_for pool_is tank 'all(.jobs[]; .state == "done")'
    expect_pool tank ".state == \"healthy\" and .survives == $1 and (.layouts | length) == 1"
    wait_for_load 50
    LOAD=snapshot load "$snapshot"
}

test_chain_of_codes_with_a_kill_in_each_step() {
    serve mirror 2 48M 512M
    load --fill "$URL"
    ctl snapshot create tank/vol@start
    cp load.state snapshot.state
    snapshot=$(export_url tank/vol@start)
    start_load --rate 300 "$URL"
    migrate_through_a_kill 1 1 --code raid5 --add "$(new_disk d2 512M)" --add "$(new_disk d3 512M)"
    migrate_through_a_kill 2 1 --code rdp --add "$(new_disk d4 512M)"
    migrate_through_a_kill 3 2 --code cauchy:4+3 --add "$(new_disk d5 512M)" --add "$(new_disk d6 512M)"
    migrate_through_a_kill 1 1 --code raid5 --force --remove "$T/d0" --remove "$T/d2" --remove "$T/d4" --remove "$T/d6"
    stop_load
    expect_whole 1
    expect_pool tank '.members | length == 3'
    expect_data_without d0 d2 d4 d6 d1
    LOAD=snapshot load "$snapshot"
}

test_raid5_becomes_rdp_by_writing_the_diagonal() {
    local before new old
    serve raid5 5 192M
    load --fill --no-verify "$URL"
    ctl pool wait tank
    before=$(members_total tank written_bytes)
    ctl pool migrate tank --code rdp --add "$(new_disk new)" --wait
    new=$(member_field tank "$T/new" .written_bytes)
    old=$(($(members_total tank written_bytes) - new - before))
    echo "wrote $old bytes to the old members, and $new to the new one"
    ((old * 10 <= new)) || fail 'too much was written to the old members'
    expect_pool tank '.survives == 2'
    expect_data_without d1 d3
}

test_each_growth_is_usable() {
    local disk capacity filled=0 room
    serve raid5 3 4G
    for disk in d3 d4; do
        capacity=$(query .capacity_bytes pool show tank)
        room=$(((capacity * 85 / 100 - filled) >> 20 << 20))
        LOAD=$disk load --fill --no-verify --offset "$filled" --size "$room" "$URL"
        filled=$((filled + room))
        ctl pool migrate tank --add "$(new_disk "$disk")" --wait
        expect_pool tank ".capacity_bytes > $capacity * 1.25"
    done
    # Now more than the pool could hold before the last step.
    load --fill --offset "$filled" --size $(((capacity * 110 / 100 - filled) >> 20 << 20)) "$URL"
    expect_data_without d0
    for disk in d3 d4; do LOAD=$disk load "$URL"; done
}

test_status_shows_both_layouts() {
    serve raid5 4
    load --fill "$URL"
    ctl pool set tank migrate-max=1M
    ctl pool migrate tank --code xcode --add "$(new_disk d4)"
    wait_for job_passed migrate 0
    expect_match "$(ctl status || true)" raid5
    expect_match "$(ctl status || true)" xcode
    ctl job cancel "$(query '.jobs[] | select(.kind == "migrate").id' pool show tank)"
    expect_whole 1
    expect_data_without d2
}

run_tests "$@"
