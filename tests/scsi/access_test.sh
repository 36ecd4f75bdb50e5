#!/bin/bash
# Targets, their access rules, and the guards.
# shellcheck source=tests/scsi/lib.sh
source "$(dirname "$0")/lib.sh"

SECRET=open-sesame-1234

admitted() {
    expect_match "$(send "$1" "$2" "$READ_BLOCK")" "$GOOD"
}

refused() {
    expect_failure 'Target not found|Authentication failure' send "$1" "$2" "$READY"
}

test_every_kind_of_rule_must_pass() {
    serve raid5 3
    local url listed
    printf '%s\r\n' "$SECRET" >secret
    url=$(export_new all --allow 127.0.0.1/32 --allow-initiator "$ALICE" --chap-user alice --chap-secret-file secret)
    admitted "$(with_chap "$url" alice "$SECRET")" "$ALICE"
    refused "$(with_chap "$url" alice "$SECRET")" "$BOB"
    refused "$(with_chap "$url" alice "$SECRET")" "name:$ALICE"
    refused "$(with_chap "$url" alice wrong-secret-123)" "$ALICE"
    refused "$url" "$ALICE"
    ctl target set tank/all --allow 10.0.0.0/8 >/dev/null
    refused "$(with_chap "$url" alice "$SECRET")" "$ALICE"
    ctl target set tank/all --allow 0.0.0.0/0 >/dev/null
    admitted "$(with_chap "$url" alice "$SECRET")" "$ALICE"

    url=$(export_new named --allow-initiator "$BOB")
    admitted "$url" "$BOB"
    refused "$url" "$ALICE"
    expect_match "$(iscsi-ls -i "$BOB" "${url%/iqn*}")" named
    listed=$(iscsi-ls -i "$ALICE" "${url%/iqn*}")
    [[ $listed != *named* ]] || fail "discovery shows another's target"

    ctl volume create tank/open --size 16M >/dev/null
    expect_failure 'at least one access rule' ctl volume export tank/open
    expect_failure 'other access rules' ctl volume export tank/open --target named --allow 127.0.0.1
    expect_failure 'LUN 1 of target named is taken' ctl volume export tank/open --target named --lun 1
    expect_json "$(ctl --json target list)" '.items | length == 3'
}

test_names_have_no_case_and_secrets_are_taken_whole() {
    serve mirror 2
    local url
    url=$(export_new upper --allow-initiator "${ALICE^^}")
    admitted "$url" "$ALICE"
    admitted "${url/iqn.2026/IQN.2026}" "${ALICE^^}"
    refused "$url" "${BOB^^}"
    expect_match "$(iscsi-ls -i "${ALICE/alice/Alice}" "${url%/iqn*}")" upper
    ctl target set tank/vol --allow-initiator "$ALICE" --allow-initiator "${ALICE^^}" >/dev/null
    expect_equal "$(query '.items[] | select(.name == "vol") | .allow_initiators[]' target list)" "$ALICE"
    admitted "$URL" "${ALICE/alice/ALICE}"
    refused "$URL" "$BOB"

    echo " $SECRET " >secret
    expect_match "$(ctl target set tank/vol --chap-user alice --chap-secret-file secret 2>&1)" 'Warning.*a space'
    admitted "$(with_chap "$URL" alice " $SECRET ")" "$ALICE"
    refused "$(with_chap "$URL" alice "$SECRET")" "$ALICE"
    echo short >secret
    expect_match "$(export_new short --chap-user bob --chap-secret-file secret 2>&1)" 'Warning.*too short'
    echo "$SECRET" >secret
    expect_equal "$(ctl target set tank/short --chap-secret-file secret 2>&1 >/dev/null)" ''
}

test_new_rules_end_the_sessions_that_they_forbid() {
    serve raid5 3
    log_in alice "$URL" "$ALICE"
    log_in bob "$URL" "$BOB"
    ctl target set tank/vol --allow-initiator "$ALICE" >/dev/null
    wait_for sessions_are 1
    answers alice "$READ_BLOCK" "$GOOD"
    echo "$SECRET" >secret
    ctl target set tank/vol --chap-user alice --chap-secret-file secret >/dev/null
    wait_for sessions_are 0
}

test_secrets_stay_in_the_state_directory() {
    serve raid5 3
    local url searched=0
    echo "$SECRET" >secret
    echo another-secret-99 >other
    url=$(export_new locked --chap-user alice --chap-secret-file secret)
    export_new twin --chap-user alice --chap-secret-file secret >/dev/null
    expect_failure 'another secret' ctl target set tank/vol --chap-user alice --chap-secret-file other
    ctl volume unexport tank/twin >/dev/null
    refused "$url" "$ALICE"
    ctl target set tank/locked --chap-secret-file other >/dev/null
    refused "$(with_chap "$url" alice "$SECRET")" "$ALICE"
    expect_equal "$(stat -c %a "$T"/reod/chap/*)" 600
    { ctl --json target list && ctl --json event list && ctl --json volume show tank/locked; } >replies
    grep -la -e "$SECRET" -e another-secret replies reod.log "/proc/$(tgtd_pid)"/{cmdline,environ} "${DISKS[@]}" || searched=$?
    ((searched == 1)) || fail "a secret has leaked, or a file could not be searched"

    ctl pool release tank >/dev/null
    GATEWAY=elsewhere
    start_reod
    ctl pool import tank "${DISKS[@]}" >/dev/null
    expect_equal "$(query .url volume show tank/locked | cut -d/ -f4-)" "$(cut -d/ -f4- <<<"$url")"
    url=$(query .url volume show tank/locked)
    refused "$url" "$ALICE"
    refused "$(with_chap "$url" alice another-secret-99)" "$ALICE"
    expect_match "$(ctl status || echo "exit $?")" 'tank/locked is closed.*secret is missing'
    ctl target set tank/locked --chap-secret-file other >/dev/null
    admitted "$(with_chap "$url" alice another-secret-99)" "$ALICE"
    ctl status >/dev/null
}

test_guards_name_the_initiators() {
    serve raid5 3
    ctl snapshot create tank/vol@then >/dev/null
    log_in alice "$URL" "$ALICE"
    expect_json "$(ctl --json session list)" ".items | map([.initiator, .address]) == [[\"$ALICE\", \"127.0.0.1\"]]"
    expect_failure "$ALICE" ctl volume unexport tank/vol
    expect_failure "$ALICE" ctl volume delete tank/vol --yes --recursive
    expect_failure "$ALICE" ctl volume resize tank/vol --size 32M --allow-shrink
    expect_failure "$ALICE" ctl snapshot rollback tank/vol@then --yes
    expect_failure "$ALICE" ctl pool destroy tank --yes
    answers alice "$READ_BLOCK" "$GOOD"
    crash alice
    ctl volume unexport tank/vol >/dev/null
    expect_failure 'cannot log in' send "$URL" "$ALICE" "$READY"
}

identity() {
    send "$1" "$ALICE" "12018000ff00 in 255" "12018300ff00 in 255"
}

test_identity_outlasts_restart_and_rename() {
    serve raid5 3
    local url before
    url=$(export_new Db_1 --target vol --lun 300)
    before=$(identity "$URL")
    ctl volume rename tank/vol tank/renamed >/dev/null
    restart_reod
    expect_equal "$(query .url volume show tank/renamed)" "$URL"
    expect_equal "$(query .url volume show tank/Db_1)" "${URL%/1}/$((0x4000 + 300))"
    expect_equal "$(identity "$URL")" "$before"
    ctl snapshot create tank/renamed@then >/dev/null
    ctl snapshot clone tank/renamed@then tank/vol >/dev/null
    url=$(export_url tank/vol)
    [[ $url != "$URL" && $(identity "$url") != "$before" ]] || fail "a clone has its origin's identity"
}

test_several_portals() {
    local second
    second=127.0.0.2:$(free_port)
    start_reod --iscsi "$second"
    serve raid5 3
    expect_equal "$(identity "iscsi://$second/${URL#iscsi://*/}")" "$(identity "$URL")"
    expect_failure "$second: Address already in use" \
        reod --state-dir "$T/other" --api "127.0.0.1:$(free_port)" --iscsi "$second"
    expect_failure 'not an iSCSI portal' reod --state-dir "$T/other" --api "127.0.0.1:$(free_port)" --iscsi 3260
}

run_tests "$@"
