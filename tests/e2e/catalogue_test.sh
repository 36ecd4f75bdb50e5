#!/bin/bash
# Many snapshots and volumes: names, holds, ranges and labels.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

snapshots() {
    query '[.items[].name | sub(".*@"; "")] | join(" ")' snapshot list tank/vol
}

test_a_hold_blocks_every_deletion_and_a_refusal_changes_nothing() {
    serve raid5 3 4M
    ctl snapshot create tank/vol@a >/dev/null
    export_url tank/vol@a >/dev/null
    ctl snapshot hold tank/vol@a audit >/dev/null
    ctl snapshot hold tank/vol@a legal:2027 >/dev/null
    ctl snapshot rename tank/vol@a kept >/dev/null
    expect_failure 'not a valid tag' ctl snapshot hold tank/vol@kept '<b>'
    crash reod
    start_small_reod
    expect_match "$(ctl snapshot list tank/vol)" 'tank/vol@kept .* audit,legal:2027$'
    expect_failure 'has the hold audit' ctl snapshot delete tank/vol@kept --yes
    expect_failure 'held by audit' ctl snapshot delete tank/vol@kept --dry-run
    expect_failure 'has the hold audit' ctl volume delete tank/vol --recursive --yes
    expect_equal "$(query '.url != null' volume show tank/vol) $(query '.url != null' volume show tank/vol@kept)" 'true true'
    ctl snapshot release tank/vol@kept audit >/dev/null
    expect_failure 'no hold "audit"' ctl snapshot release tank/vol@kept audit
    ctl snapshot release tank/vol@kept legal:2027 >/dev/null
    ctl snapshot delete tank/vol@kept --yes >/dev/null
    expect_equal "$(snapshots)" ''
}

test_a_range_goes_whole_and_frees_what_its_dry_run_said() {
    local name before preview
    serve raid5 3 4M
    ctl volume create tank/other --size 1M >/dev/null
    for name in a b c d e; do
        load --fill --no-verify "$URL"
        ctl snapshot create "tank/vol@$name" "tank/other@$name" >/dev/null
    done
    expect_failure 'already exists' ctl snapshot rename tank/vol@a b
    expect_failure 'needs --yes' ctl snapshot delete tank/vol@b --through tank/vol@d
    expect_failure 'same volume' ctl snapshot delete tank/vol@b --through tank/other@d --yes
    expect_failure 'not in the pool tank' ctl snapshot delete tank/vol@b --through pond/vol@d --yes
    ctl snapshot hold tank/vol@c audit >/dev/null
    expect_failure 'vol@c is held' ctl snapshot delete tank/vol@b --through tank/vol@d --yes
    ctl snapshot release tank/vol@c audit >/dev/null
    preview=$(ctl --json snapshot delete tank/vol@d --through tank/vol@b --dry-run)
    expect_json "$preview" '.snapshots == ["vol@b", "vol@c", "vol@d"] and .freed_bytes == 3 * 4 * 1048576'
    expect_equal "$(snapshots)" 'a b c d e'

    ctl pool wait tank >/dev/null
    before=$(query .used_bytes pool show tank)
    expect_match "$(ctl snapshot delete tank/vol@b --through tank/vol@d --yes)" '^tank/vol@c is deleted'
    expect_equal "$(snapshots) $(query .snapshots volume show tank/other)" 'a e 5'
    wait_for pool_is tank "$before - .used_bytes == $(jq .freed_bytes <<<"$preview")"
    load "$(export_url tank/vol@e)"
}

labelled() {
    query '[.items[].name] | join(" ")' volume list "$@"
}

test_listings_filter_by_labels() {
    local name odd='R&D, "Köln" = <b>100%</b>'
    serve raid5 3 4M
    for name in a b; do ctl volume create "tank/$name" --size 1M >/dev/null; done
    ctl volume set tank/a label.team=web "label.note=$odd" >/dev/null
    ctl volume set tank/b label.team=webshop >/dev/null
    expect_failure 'control characters' ctl volume set tank/b $'label.team=x\ny'
    restart_reod
    expect_equal "$(labelled --label team), $(labelled tank --label team=web), $(labelled --label tea)" 'a b, a, '
    expect_equal "$(labelled --label "note=$odd" --label team), $(labelled --label note --label team=webshop)" 'a, '
    ctl volume set tank/a label.team= >/dev/null
    expect_equal "$(labelled --label team)" b
}

run_tests "$@"
