#!/bin/bash
# This release beside the last one's real programs.
# shellcheck source=tests/cluster/lib.sh
source "$(dirname "$0")/../cluster/lib.sh"
# shellcheck source=tests/compat/lib.sh
source "$ROOT/tests/compat/lib.sh"
need_released_programs

test_its_reoctl_drives_this_reod() {
    start_small_reod
    released serve raid5 3 8M
    load --fill "$URL"
    released ctl snapshot create tank/vol@monday
    released ctl snapshot clone tank/vol@monday tank/copy
    released ctl member replace tank d0 "$(new_disk d3)" --wait
    released ctl pool migrate tank --code rdp --add "$(new_disk d4)" --wait
    released expect_whole 2
    expect_match "$(released ctl status)" '^tank  HEALTHY  serving reads and writes, survives 2 more failures$'
    for list in pool volume target session event job code; do
        expect_equal "$(released ctl "$list" list)" "$(ctl "$list" list)"
    done
    load "$(released export_url tank/copy)"
    released expect_failure 'did you mean tank\?' ctl pool show tnak
}

test_this_reoctl_drives_its_reod() {
    released start_small_reod
    serve mirror 2 8M
    expect_equal "$(ctl status | wc -l)" 2
    expect_match "$(ctl pool show tank)" '^upgradable +no$'
    expect_failure 'there is no route' ctl pool upgrade tank --yes
}

# nodes_serve_gateway NODES GATEWAY, each "released" or "current". A node is killed and catches up meanwhile.
nodes_serve_gateway() {
    "$1" nodes_up
    "$2" start_reod --cache 32M --key-file "$(key_file)"
    make_tank reod
    start_load --fill "${PATH_TO[reod]}"
    crash n1
    wait_for pool_is tank '.state == "degraded"'
    "$1" node_up 1
    wait_for pool_is tank '.state == "healthy"'
    stop_load
    expect_clean_scrub
}

current() {
    "$@"
}

test_its_nodes_serve_this_gateway() {
    nodes_serve_gateway released current
    wait_for pool_is tank 'all(.members[]; .discards == false and (.health_finding | test("too old")))'
    expect_failure 'takes discards' ctl pool trim tank
    expect_failure 'restart that reo-node' ctl member grow tank "${MEMBERS[0]}"
    expect_features "$ALL_FEATURES"
}

test_these_nodes_serve_its_gateway() {
    nodes_serve_gateway current released
    expect_pool tank 'has("features") | not'
}

expect_whole_in_the_last_release() {
    released start_small_reod
    expect_pool tank 'has("features") | not'
    load "$URL"
    LOAD=monday load "$(url_of vol@monday)"
    expect_whole 2
    expect_pool tank '([.members[].errors.checksum] | add) == 0'
}

test_it_opens_a_pool_that_this_release_has_written_but_not_upgraded() {
    released serve rdp 4 16M
    stop reod
    start_small_reod
    load --fill "$URL"
    ctl snapshot create tank/vol@monday
    cp load.state monday.state
    export_url tank/vol@monday
    ctl member pull tank d1
    load --requests 200 "$URL"
    ctl member insert tank d1
    ctl member replace tank d0 "$(new_disk d4)" --wait
    expect_whole 2
    stop reod
    expect_whole_in_the_last_release

    stop reod
    start_small_reod
    start_load "$URL"
    expect_pool tank '.dirty_bytes > 0 and .upgradable'
    crash reod
    released start_small_reod
    stop_load
    stop reod
    rm d1 d2
    released start_small_reod
    load "$URL"
}

# Both with the state directory that it would find after a downgrade, and by an import.
expect_refused_untouched() {
    local before
    before=$(stat -c '%n %y' d? && cksum d? reod/pools/*)
    released start_reod --cache 32M
    wait_for pool_is tank '.state == "unavailable" and any(.problems[]; .text | test("newer version"))'
    expect_failure 'that this release lacks' ctl pool import tank "$T"
    expect_failure 'that this release lacks' ctl pool import tank --force "$T"
    stop reod
    expect_equal "$(stat -c '%n %y' d? && cksum d? reod/pools/*)" "$before"
}

test_it_refuses_a_new_pool_untouched() {
    serve mirror 2 4M
    load --fill "$URL"
    stop reod
    expect_refused_untouched
    start_small_reod
    load "$URL"
}

test_it_refuses_a_pool_from_the_moment_that_its_upgrade_begins() {
    serve_fixture crashed
    ctl pool set tank scrub-max=64K
    ctl pool upgrade tank --yes
    expect_pool tank .upgrading
    crash reod
    expect_refused_untouched
    start_small_reod
    expect_fixture_contents
}

run_tests "$@"
