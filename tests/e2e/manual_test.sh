#!/bin/bash
# The operations page, command by command, with files in place of its disks.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=tests/e2e/manual.sh
source "$ROOT/tests/e2e/manual.sh"
# shellcheck source=tests/compat/lib.sh
source "$ROOT/tests/compat/lib.sh"
# shellcheck source=tests/e2e/sites.sh
source "$ROOT/tests/e2e/sites.sh"

# follow HEADING [SED_ADDRESS]
follow() {
    local commands
    commands=$(manual_commands operations.md "$1" | sed -n "s| /dev| ./dev|g; ${2:-}p")
    commands=${commands//paris.example.org:7360/127.0.0.1:${API_PORT[other]:-1}}
    commands=${commands//london.example.org:7360/127.0.0.1:${API_PORT[reod]:-1}}
    REO_STATE_DIR=$T/$GATEWAY bash -exc "${commands:?}"
}

test_the_operations_page_keeps_the_data() {
    mkdir dev
    truncate -s 256M dev/sd{b..i}
    start_small_reod
    follow Start
    URL=$(query .url volume show tank/db)
    start_load --size 16M --fill "$URL"
    for heading in Watch 'Share a pool' 'Replace a disk' Grow Migrate; do follow "$heading"; done
    stop_load
    wait_for pool_is tank '.initiators == 0'
    follow Restore
    load "$(query .url volume show tank/db-old)"
    follow 'Back up to a file'
    load "$(export_url tank/db-copy)"
    follow 'Move to a new machine' 1

    GATEWAY=new URL=
    start_small_reod
    follow 'Move to a new machine' '1!'
    expect_pool tank '.state == "healthy" and .layout == "rdp 3+2" and any(.members[]; .spare)'
    load "$(query .url volume show tank/db)"
}

# London is the gateway "reod", and Paris "other".
test_the_operations_page_leads_through_a_disaster_and_back() {
    local far
    start_site
    other start_site
    cp cert.pem ca.pem
    ctl pool create tank --code raid0 "$(new_disk near)"
    other ctl pool create vault --code raid0 "$(new_disk far)"
    ctl volume create tank/db --size 1M
    URL=$(export_url tank/db)
    load --fill "$URL"
    other follow 'Copy to another site' 1
    follow 'Copy to another site' '1!'
    other follow 'After a disaster'
    far=$(other query .url volume show vault/db)
    load --requests 50 "$far"
    follow Return 1,2
    other follow Return 3,6
    follow Return '7,$'
    load --requests 50 "$URL"
    ctl replication run tank/db --wait
    load "$far"
}

test_the_operations_page_upgrades_a_pool() {
    serve_fixture clean
    follow 'Upgrade a pool'
    expect_features "$ALL_FEATURES"
    expect_fixture_contents
}

run_tests "$@"
