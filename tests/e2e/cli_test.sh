#!/bin/bash
# reoctl as people meet it: help, completion, status, waiting and snapshots.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=tests/e2e/api.sh
source "$ROOT/tests/e2e/api.sh"

# The real one works only while bash is completing.
compopt() {
    :
}

# Prints what bash would offer at the end of the line.
complete_line() {
    local COMP_LINE=$1 COMP_POINT=${#1} COMPREPLY=()
    _reoctl reoctl "${1##*[ :=@]}"
    echo "${COMPREPLY[*]}"
}

test_every_command_has_examples_that_parse() {
    local command examples example count=0
    echo secret | tee tank.key >secret.txt
    echo '{}' >my-code.json
    while read -r command; do
        # shellcheck disable=SC2086
        examples=$(reoctl $command --help | sed -n '/^Examples:/,$s/^  reoctl //p')
        expect_match "$examples" "$command"
        while read -r example; do
            [[ $command == *' '* || $command == status ]] || continue
            [[ $command != 'code list' ]] || { expect_match "$(reoctl code list)" 'raid5 +3-32' && continue; }
            # There is no reod, so a line that parses gets as far as looking for one.
            # shellcheck disable=SC2086
            (set -f && expect_failure 'start reod' reoctl $example)
        done <<<"$examples"
        count=$((count + 1))
    done < <(reoctl --help | sed -n '/^Commands:/,/^$/s/^  \([a-z]* \?[a-z]*[a-z]\)  .*/\1/p')
    ((count > 45)) || fail "only $count commands"
    reoctl manual | man --warnings -l - >page 2>warnings
    expect_equal "$(<warnings)" ''
    expect_match "$(<page)" 'snapshot rollback POOL/VOL@SNAP --yes'
}

test_a_mistyped_word_gets_a_suggestion() {
    expect_failure 'did you mean volume\?' reoctl volmue list
    expect_failure 'did you mean pool create\?' reoctl pool craete tank
    expect_failure 'did you mean volume delete\?' reoctl volume destroy tank/a
    expect_failure 'did you mean --dry-run\?' reoctl pool migrate tank --dryrun
    expect_failure 'unknown option "-force"' reoctl pool migrate tank -force
    expect_failure 'did you mean --state-dir\?' reod --statedir x
    expect_failure 'not of the form POOL/VOL@SNAP' reoctl snapshot create tank/a
    expect_failure 'needs --size SIZE' reoctl volume create tank/a
    expect_failure 'unexpected "b"' reoctl pool destroy a b --yes
    expect_exit 3 reoctl status --bogus
    expect_exit 3 reoctl status
}

test_the_words_of_zpool_and_zfs_lead_to_ours() {
    expect_failure 'did you mean member add\?' reoctl pool add tank d0
    expect_failure 'did you mean member replace\?' reoctl pool replace tank d0 d1
    expect_failure 'did you mean pool show\?' reoctl pool get all tank
    expect_failure 'did you mean pool migrate --remove\?' reoctl member remove tank d0
    expect_failure 'did you mean pool scrub\?' reoctl scrub tank
    expect_failure 'did you mean --version\?' reoctl version
}

test_a_size_may_be_two_words() {
    serve mirror 2
    expect_equal "$(query .size_bytes volume create tank/new --size 10 GB)" $((10 << 30))
    expect_equal "$(query .size_bytes volume resize --size +1.5 g tank/new)" $((23 << 29))
    expect_equal "$(query .size_bytes volume create --size 4096 tank/small)" 4096
    expect_failure 'unexpected "0"' ctl volume resize tank/new --size 100 0
}

test_bash_completes_commands_options_and_names() {
    serve mirror 2
    ctl snapshot create tank/vol@monday
    eval "$(reoctl completion)"
    expect_equal "$(complete_line 'reoctl sna')" snapshot
    expect_equal "$(complete_line 'reoctl --json pool s')" 'show set scan scrub'
    expect_equal "$(complete_line 'reoctl pool migrate tank --d')" --dry-run
    expect_equal "$(complete_line 'reoctl pool migrate tank --rotation l')" left
    expect_equal "$(complete_line 'reoctl pool show ')" tank
    expect_equal "$(complete_line 'reoctl pool up')" upgrade
    expect_equal "$(complete_line 'reoctl pool upgrade tank --y')" --yes
    expect_equal "$(complete_line 'reoctl pool set tank dri')" drills=
    expect_equal "$(complete_line 'reoctl volume show tank/')" tank/vol
    expect_equal "$(complete_line 'reoctl snapshot delete tank/vol@')" monday
    expect_equal "$(complete_line 'reoctl member pull tank ')" "${DISKS[*]}"
    expect_equal "$(complete_line 'reoctl pool create new --code rd')" rdp
    expect_equal "$(complete_line 'reoctl code show c')" cauchy:
    expect_equal "$(complete_line 'reoctl pool migrate tank --remove ')" "${DISKS[*]}"
    expect_equal "$(complete_line 'reoctl pool migrate tank --add ')" '' # so bash offers files
    expect_equal "$(complete_line 'reoctl member fault tank d0 co')" corruption
    expect_equal "$(complete_line 'reoctl member set tank d0 ')" domain=
}

test_status_leads_with_the_verdict_and_exits_by_it() {
    serve rdp 4
    load --size 4M --fill "$URL"
    expect_exit 0 ctl status
    expect_equal "$(wc -l <<<"$SAID")" 2
    expect_match "$SAID" '^tank  HEALTHY  serving reads and writes, survives 2 more failures$'
    expect_match "$SAID" '^      rdp 2\+2, [0-9.]+ of [0-9.]+ MiB used, 1 volume, [01] initiators?$'
    ctl pool set tank drills=on
    ctl member fault tank d0 delay=1ms
    expect_exit 1 ctl status
    expect_match "$SAID" 'd0 .* faults: delay'
    expect_match "$SAID" "Next: .* reoctl member fault tank $T/d0 none$"
    ctl member fault tank d0 none
    ctl member pull tank "$(query '.members[1].id' pool show tank)"
    expect_exit 1 ctl status tank
    expect_match "$SAID" '^tank  DEGRADED  serving reads and writes, survives 1 more failure$'
    expect_match "$SAID" '^MEMBER +STATE +P99 +ERRORS read/write/checksum$'
    expect_match "$SAID" "^  Next: reoctl member insert tank $T/d1$"
    ctl member pull tank d2
    ctl member pull tank d3 --force
    expect_exit 2 ctl status
    expect_match "$(grep -v '^ ' <<<"$SAID" | sed -n '/too few/,$p' | tail -n +2)" 'was pulled'
    expect_exit 3 ctl status other
    stop reod
    expect_exit 3 ctl status
}

test_control_characters_never_reach_the_terminal() {
    local odd=$'evil\e[2J\nline'
    start_reod --cache 32M
    truncate -s 256M "$odd" plain
    ctl pool create tank --code mirror "$odd" plain
    { ctl member pull tank "$odd" && ctl pool show tank && ctl event list; } >said
    expect_match "$(<said)" 'evil\?\[2J\?line'
    if grep $'\e' said reod.log; then fail 'an escape got through'; fi
}

test_wait_draws_a_bar_and_fails_with_its_job() {
    local job
    serve raid5 3
    load --size 16M --fill "$URL"
    ctl pool wait tank
    ctl pool set tank scrub-max=1M
    start waiter script -qefc 'reoctl pool scrub tank --wait' /dev/null
    wait_for grep -E 'scrub  \[#+\.+\] [0-9]+%  [0-9.]+ [KM]iB/s  [0-9ms]+ left' waiter.log
    job=$(query '.items[] | select(.state == "running").id' job list)
    expect_match "$(ctl job pause "$job")" paused
    ctl job resume "$job"
    ctl job cancel "$job"
    if finish waiter; then fail 'the wait for a cancelled job succeeded'; fi
    ctl pool set tank scrub-max=1G
    expect_match "$(ctl pool scrub tank --wait)" '^scrub  \[#{20}\] 100%  done$'
    expect_equal "$(query .job.state pool scrub tank --wait)" 'done'
    expect_failure 'there is no job 1' ctl job pause 1
}

test_codes_are_drawn_and_chosen_with_their_rotation() {
    start_reod --cache 32M
    expect_match "$(ctl code list)" '^weaver3 '
    expect_match "$(ctl code show raid6 --width 6)" rdp
    expect_equal "$(query '"\(.read | length) \(.write | length)"' code plan rdp --width 6 --write D1)" '3 3'
    expect_equal "$(query .xor_cost code plan evenodd:3 --width 5 --write D1,D3 --compute P1,Q1)" 13
    make_disks 7
    ctl pool create turned --code raid5 --rotation right d0 d1 d2
    api 200 GET /v1/pools/turned/layout
    expect_json "$REPLY" '.rotation == "right"'
    printf '\xef\xbb\xbf{"name": "mine",\r\n "columns": [["A"], ["B"], ["P"]], "parity": {"P": ["A", "B"]}}' >mine.json
    expect_match "$(ctl pool create own --code @mine.json d3 d4 d5 d6)" 'mine 2\+1'
    expect_pool own '.survives == 1 and (.members | length) == 4'
}

test_snapshots_list_diff_clone_and_roll_back() {
    local saved
    serve raid5 3
    ctl volume create tank/log --size 8M
    qemu-io -f raw -c 'write -P 1 0 1M' "$URL"
    ctl snapshot create tank/vol@a tank/log@a
    expect_failure 'tank/vol@a already exists' ctl snapshot create tank/vol@a
    expect_failure 'log@a.* exists' ctl snapshot create tank/vol@new tank/log@a
    qemu-io -f raw -c 'write -P 2 4k 4k' -c 'discard 512k 64k' -c 'write -P 3 8M 64k' "$URL"
    ctl snapshot create tank/vol@b
    expect_json "$(ctl --json snapshot list tank/vol)" '[.items[].name] == ["vol@a", "vol@b"] and .items[0].unique_bytes > 0'
    expect_json "$(ctl --json snapshot list tank/vol --space-seconds 0)" '.items[0] | has("unique_bytes") | not'
    expect_match "$(ctl snapshot diff tank/vol@a tank/vol@b)" '^524288 +65536 +unmapped$'
    expect_json "$(ctl --json snapshot diff tank/vol@a tank/vol@b --limit 2)" '(.items | length) == 2 and .next != null'

    expect_equal "$(query .snapshots_bytes volume show tank/vol)" $((68 * 1024))
    expect_match "$(ctl snapshot space tank/vol@b tank/vol@a)" '^Deleting them would free 68(\.0)? KiB\.$'
    expect_equal "$(query .freed_bytes snapshot space tank/vol@b tank/vol@b)" 0
    expect_failure 'not a snapshot of the same volume' ctl snapshot space tank/vol@a tank/log@a
    expect_failure 'could not be read in time' ctl snapshot space tank/vol@a tank/vol@b --space-seconds 0

    ctl snapshot clone tank/vol@b tank/copy
    saved=$(query .saved snapshot rollback tank/vol@a --yes)
    qemu-io -f raw -c 'read -P 1 0 1M' "$URL"
    qemu-io -r -f raw -c 'read -P 2 4k 4k' "$(export_url "tank/$saved")"
    ctl snapshot delete "tank/$saved" --yes
    ctl snapshot delete tank/vol@b --yes
    qemu-io -f raw -c 'read -P 3 8M 64k' "$(export_url tank/copy)"
}

run_tests "$@"
