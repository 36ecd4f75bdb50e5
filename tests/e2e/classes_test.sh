#!/bin/bash
# Fast members, classes and moves between them, as an operator meets them.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=tests/e2e/api.sh
source "$ROOT/tests/e2e/api.sh"
# shellcheck source=tests/e2e/witnesses.sh
source "$ROOT/tests/e2e/witnesses.sh"

volume_is() {
    [[ $(query "$2" volume show "$1") == true ]]
}

# Leaves their paths in FAST.
add_fast_members() {
    local i
    FAST=()
    for ((i = 0; i < $1; i++)); do
        FAST+=("$(new_disk "fast$i")")
        ctl member add tank "${FAST[i]}" --fast >/dev/null
    done
    ctl pool wait tank --jobs >/dev/null
}

test_a_pool_is_made_with_fast_members_and_says_what_too_few_cost() {
    start_small_reod
    make_disks 4
    local fast=(--fast "$(new_disk fast0)" --fast "$(new_disk fast1)")
    expect_exit 0 ctl pool create tank --code rdp --dry-run "${DISKS[@]}" "${fast[@]}"
    expect_match "$SAID" '1 of the 3 copies of the log and the metadata go to bulk members'
    ctl pool create tank --code rdp "${DISKS[@]}" "${fast[@]}" >/dev/null 2>&1
    ctl pool create tank --code rdp "${DISKS[@]}" "${fast[@]}" --if-absent >/dev/null
    expect_pool tank '[.members[].tier] == ["bulk", "bulk", "bulk", "bulk", "fast", "fast"] and .width == 4'
    expect_exit 0 ctl status
    expect_match "$SAID" "Bulk members take 1 of the log's 3 copies"
    expect_exit 0 ctl pool set tank log-copies=2
    expect_match "$SAID" 'survive a crash together with 1 failed member,'
    expect_pool tank '.survives == 1 and .log_bulk_copies == 0 and .notes == [] and .verdict == "ok"'
    ctl pool set tank log-copies=auto
    ctl member add tank "$(new_disk fast2)" --fast
    ctl pool wait tank
    expect_pool tank '.survives == 2 and .log_bulk_copies == 0 and .metadata_bulk_bytes == 0'
    expect_equal "$(ctl status | wc -l)" 2
}

test_fast_members_come_and_go_under_load() {
    serve rdp 4 16M
    load --fill "$URL"
    start_load "$URL"
    add_fast_members 3
    ctl member replace tank "${FAST[0]}" "$(new_disk newer)" --wait
    expect_equal "$(member_field tank "$T/newer" .tier)" fast
    ctl member pull tank "${FAST[1]}"
    wait_for_load
    expect_exit 1 ctl status
    expect_match "$SAID" 'Bulk members take 1 of'
    crash reod
    start_small_reod
    ctl pool migrate tank --remove "${FAST[1]}" --remove "${FAST[2]}" --remove "$T/newer" --wait
    expect_pool tank '(.members | length) == 4 and .layout == "rdp 2+2"'
    stop_load
    expect_whole 2
    expect_data_without "${DISKS[@]:0:2}"
}

test_a_volume_moves_to_another_class_under_load_and_through_a_kill() {
    serve raid5 4 32M
    add_fast_members 2
    load --fill "$URL"
    ctl snapshot create tank/vol@before
    cp load.state before.state
    expect_exit 0 ctl class create tank/ssd --code mirror --tier fast --dry-run
    expect_match "$SAID" 'would be: mirror 1\+1'
    expect_equal "$(query '.classes | length' class list tank)" 1
    ctl class create tank/ssd --code mirror --tier fast
    ctl pool set tank migrate-max=8M
    start_load "$URL"
    ctl volume set tank/vol class=ssd
    wait_for job_passed move 20
    crash reod
    start_small_reod
    ctl pool set tank migrate-max=0
    ctl pool wait tank --jobs
    stop_load
    volume_is tank/vol '.class == "ssd" and .class_bytes == {ssd: 33554432} and (.moving | not)'
    volume_is tank/vol@before '.class_bytes == {ssd: 33554432}'
    expect_json "$(ctl --json class list tank)" '.classes | map([.name, .code, .tier, .survives, .used_bytes > 0, .free_bytes > 0]) ==
        [["default", "raid5", "bulk", 1, false, true], ["ssd", "mirror", "fast", 1, true, true]]'
    LOAD=before load "$(export_url tank/vol@before)"
    expect_match "$(ctl pool show tank)" '^ssd +mirror 1\+1 +fast +1 '
    expect_data_without "${FAST[0]}"
}

test_a_stronger_class_is_served_while_the_default_is_unavailable() {
    serve raid5 4 8M
    ctl class create tank/safe --code mirror:4
    ctl volume create tank/vital --size 8M --class safe
    local vital
    vital=$(export_url tank/vital)
    load --fill "$URL"
    LOAD=vital load --fill "$vital"
    load --requests 100 "$URL"
    ctl member pull tank "${DISKS[0]}"
    expect_failure 'could not be read' ctl member pull tank "${DISKS[1]}"
    ctl member pull tank "${DISKS[1]}" --force
    crash reod
    URL='' start_small_reod
    wait_for_lun "$vital"
    LOAD=vital load --requests 300 "$vital"
    expect_exit 2 ctl status
    expect_match "$SAID" 'CRITICAL  serving in part'
    expect_match "$SAID" 'Class default has too few working members'
    api 200 GET /metrics
    expect_match "$REPLY" '^reo_class_survives\{pool="tank",class="default",tier="bulk"\} -1'
    expect_match "$REPLY" '^reo_class_survives\{pool="tank",class="safe",tier="bulk"\} 1'
    expect_match "$REPLY" '^reo_problems\{pool="tank",kind="class-unavailable",severity="critical"\} 1'
    ctl member insert tank "${DISKS[0]}"
    ctl member insert tank "${DISKS[1]}"
    load "$URL"
    expect_whole 1
}

test_hot_chunks_reach_the_hot_class() {
    serve rdp 4 64M
    add_fast_members 2
    ctl class create tank/ssd --code mirror --tier fast
    expect_failure 'survive 1 failure in class ssd' ctl pool set tank hot-class=ssd
    ctl pool set tank hot-class=ssd --force
    ctl volume set tank/vol class=auto
    load --fill "$URL"
    reo-bench --pattern randread --zipf 1 --size 2M --seconds 1 "$URL"
    ctl pool wait tank
    volume_is tank/vol '.class == "auto" and .class_bytes == {default: (62 * 1048576), ssd: (2 * 1048576)}'
    expect_pool tank '.promoted_bytes == 2 * 1048576 and .survives == 1'
    expect_failure 'hot-class' ctl class delete tank/ssd
    ctl pool set tank hot-class=off
    ctl pool wait tank
    ctl class delete tank/ssd
    load "$URL"
    expect_whole 2
}

test_a_full_class_is_reported_and_the_others_go_on() {
    serve raid5 3 8M
    add_fast_members 2
    ctl class create tank/ssd --code mirror --tier fast
    ctl volume create tank/big --size 1G --class ssd
    expect_failure . reo-bench --pattern fill --yes "$(export_url tank/big)"
    expect_pool tank '.serving == "partly" and [.problems[] | [.kind, .subject]] == [["class-full", "ssd"]]'
    load --fill "$URL"
    ctl volume set tank/big class=default
    ctl pool wait tank
    expect_pool tank 'all(.problems[]; .kind != "class-full")'
}

test_a_drill_strikes_the_tier_of_its_class() {
    serve rdp 4 8M
    add_fast_members 3
    ctl class create tank/ssd --code mirror:2 --tier fast
    local drill=(reo-drill --state-dir "$T/reod" --json --seconds 1 --size 4M)
    expect_failure 'tolerates 1 failed' "${drill[@]}" --class ssd --members 2 tank pull
    expect_failure 'no class tank/none' "${drill[@]}" --class none tank pull
    expect_match "$("${drill[@]}" --class ssd tank pull)" "$T/fast[0-9]"
    expect_match "$("${drill[@]}" tank pull)" "$T/d[0-9]"
}

test_a_dry_run_without_a_code_compares_the_sensible_ones() {
    start_small_reod
    make_disks 16
    local advice
    advice=$(ctl --json pool create tank --dry-run "${DISKS[@]}")
    expect_json "$advice" '.choices | map([.code, .survives, .small_write_ios, .rebuild_columns]) == [["mirror:2", 1, 2, 1],
        ["mirror:3", 2, 3, 1], ["raid5", 1, 4, 15], ["rdp", 2, 6, 14], ["cauchy:13+3", 3, 8, 13], ["lrc:12+2+2", 3, 8, 6.75]]'
    expect_json "$advice" ".choices[3].capacity_bytes == $(query .preview.capacity_bytes pool create tank --dry-run --code rdp "${DISKS[@]}")"
    expect_match "$(ctl pool create tank --dry-run "${DISKS[@]:0:6}")" 'If in doubt, take --code rdp --width 6'
    expect_failure 'needs a code' ctl pool create tank "${DISKS[@]}"
    expect_failure 'No such file' ctl pool create tank --dry-run "$T/none" "${DISKS[@]}"
    expect_equal "$(query '.items | length' pool list)" 0
}

run_tests "$@"
