#!/bin/bash
# Bad input and dangerous requests: each gets a clear error and changes nothing.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

no_session() {
    [[ $(query '.items | length' session list) == 0 ]]
}

test_bad_pools_are_refused_with_the_disks_untouched() {
    local before
    start_reod --cache 32M
    make_disks 6
    truncate -s 1M small
    ln -s d0 link
    mkfs.ext4 -q d3
    ctl pool create old --code raid0 d4
    ctl pool release old
    ctl pool create busy --code raid0 d5
    before=$(stat -c '%y %b' d[0-4])
    expect_failure 'rdp.* (needs|takes|is) .*members' ctl pool create tank --code rdp d0 d1
    expect_failure 'too few members' ctl pool create tank --code raid5 --width 4 d0 d1 d2
    expect_failure 'd0 is given twice' ctl pool create tank --code raid5 d0 d1 ./d0
    expect_failure 'd0 is given twice' ctl pool create tank --code mirror d0 d1 --spare d0
    expect_failure '(d0|link).*(in use|already)' ctl pool create tank --code raid5 --force d0 d1 link
    expect_failure 'd3.*ext4' ctl pool create tank --code raid5 d0 d1 d3
    expect_failure 'd4.*old' ctl pool create tank --code raid5 d0 d1 d4
    expect_failure 'd5.*(in use|already)' ctl pool create tank --code raid5 --force d0 d1 d5
    expect_failure 'small.*256' ctl pool create tank --code raid5 d0 d1 small
    expect_failure 'missing.*No such file' ctl pool create tank --code raid5 d0 d1 missing
    expect_failure 'name' ctl pool create ../tank --code raid5 d0 d1 d2
    expect_failure 'busy already exists' ctl pool create busy --code raid5 d0 d1 d2
    expect_failure 'raid7' ctl pool create tank --code raid7 d0 d1 d2
    expect_failure 'not a size' ctl pool create tank --code raid5 --strip lots d0 d1 d2
    expect_failure 'left, right or none' ctl pool create tank --code raid5 --rotation up d0 d1 d2
    echo '{"name": ' >code.json
    expect_failure 'line' ctl pool create tank --code @code.json d0 d1 d2
    expect_match "$(ctl pool create tank --code raid5 --dry-run --force d0 d3 d4)" 'raid5 2\+1.*capacity'
    expect_equal "$(stat -c '%y %b' d[0-4])" "$before"
    expect_equal "$(query '[.items[].name] | join(" ")' pool list) $(ls reod/pools)" 'busy busy.json'
    ctl pool create tank --code raid5 --force d0 d3 d4
}

test_bad_volumes_and_settings_are_refused() {
    local before size
    serve mirror 2
    before=$(ctl --json volume list && query .settings pool show tank)
    for size in 0 ten -1G 1Q 99999999E; do
        expect_failure 'size' ctl volume create tank/new --size="$size"
    done
    expect_failure 'name' ctl volume create 'tank/a b' --size 1G
    expect_failure 'name' ctl volume create "tank/$(printf 'x%.0s' {1..100})" --size 1G
    expect_failure '512 or 4096' ctl volume create tank/new --size 1G --block-size 1000
    expect_failure 'tank/vol already exists' ctl volume create tank/vol --size 64M
    ctl volume create tank/vol --size 64M --if-absent
    expect_failure 'did you mean tank' ctl volume create tnak/new --size 1G
    expect_failure 'not in the pool tank' ctl volume rename tank/vol other/vol
    expect_failure '--allow-shrink' ctl volume resize tank/vol --size 1M
    expect_failure 'colour' ctl pool set tank drills=on colour=red
    expect_failure 'sometimes' ctl volume set tank/vol sync=sometimes
    expect_failure 'drills=on' ctl member fault tank d0 delay=1s
    expect_equal "$(ctl --json volume list && query .settings pool show tank)" "$before"
    ctl volume create tank/closed --size '1.5 GB'
    expect_equal "$(query .size_bytes volume show tank/closed)" $((3 << 29))
    expect_failure '--allow' ctl volume export tank/closed
}

test_nothing_is_taken_from_under_a_connected_initiator() {
    local name=iqn.2026-01.test:holder command
    serve mirror 2
    ctl snapshot create tank/vol@before
    start_load --size 4M --fill --initiator $name "$URL"
    expect_match "$(ctl session list)" "tank/vol +$name"
    for command in 'volume delete tank/vol --yes --recursive' 'snapshot rollback tank/vol@before --yes' \
        'volume resize tank/vol --size 32M --allow-shrink' 'volume unexport tank/vol' 'pool destroy tank --yes' \
        'pool release tank'; do
        # shellcheck disable=SC2086
        expect_failure $name ctl $command
    done
    stop_load
    wait_for no_session
    for command in 'volume delete tank/vol' 'snapshot rollback tank/vol@before' 'snapshot delete tank/vol@before' \
        'pool destroy tank'; do
        # shellcheck disable=SC2086
        expect_failure 'needs --yes' ctl $command
    done
    expect_failure '--recursive' ctl volume delete tank/vol --yes
    load "$URL"
    wait_for no_session
    ctl volume delete tank/vol --yes --recursive
    expect_json "$(ctl --json target list)" '.items == []'
}

test_giving_up_redundancy_needs_force() {
    serve raid5 3
    load --size 4M --fill "$URL"
    expect_failure '--force' ctl pool migrate tank --code raid0
    expect_failure 'd1 is already in tank' ctl member add tank d1
    expect_failure 'already a member' ctl spare add tank d1
    expect_failure 'in use|already' ctl member replace tank d0 d1 --force
    expect_failure 'not a member of tank' ctl member pull tank d9
    ctl member pull tank d0
    expect_failure '--force' ctl member pull tank d1
    expect_pool tank '.state == "degraded" and .survives == 0'
    ctl member pull tank d1 --force
    expect_pool tank '.state == "unavailable"'
    ctl member insert tank d1
    ctl member insert tank d0
    wait_for pool_is tank '.state == "healthy"'
    load "$URL"
}

test_a_chap_secret_shows_nowhere() {
    local secret=correct-horse-42
    serve mirror 2
    printf '\xef\xbb\xbf%s\r\n' $secret >secret
    ctl target set tank/vol --chap-user user --chap-secret-file secret >said
    expect_failure . iscsi-readcapacity16 "$URL"
    iscsi-readcapacity16 "${URL/:\/\//://user%$secret@}"
    { ctl --json target list && ctl --json event list && ctl --json volume show tank/vol; } >>said
    if grep $secret said reod.log; then fail 'the secret was shown'; fi
    expect_failure 'rule' ctl target set tank/vol --no-chap --any-address
    ctl target set tank/vol --no-chap
    iscsi-readcapacity16 "$URL"
}

run_tests "$@"
