#!/bin/bash
# Encrypted pools on one gateway.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=tests/e2e/api.sh
source "$(dirname "$0")/api.sh"

PASSPHRASE='correct horse battery staple'
SECRET='the customer list, in the clear'

# serve_encrypted [OPTION]...: as serve, under the key in $T/old.key, with $SECRET all over the volume.
serve_encrypted() {
    echo "$PASSPHRASE" >old.key
    head -c 64 /dev/urandom >new.key
    start_small_reod
    make_disks 4
    ctl pool create tank --code rdp "${DISKS[@]}" --encryption-key-file old.key "$@" >/dev/null 2>notices
    ctl volume create tank/vol --size 2M >/dev/null
    URL=$(export_url tank/vol)
    head -c 2M <(yes "$SECRET") >secrets
    qemu-img convert -n -f raw -O raw secrets "$URL"
}

expect_secrets() {
    wait_for_lun "$URL"
    qemu-img compare -f raw -F raw secrets "$URL"
}

restart_locked() {
    stop reod
    start_reod
    wait_for pool_is tank '.state == "locked" and .encrypted'
}

test_members_and_state_show_neither_data_nor_key() {
    serve_encrypted
    expect_match "$(cat notices)" "reod reads $T/old.key when it starts"
    expect_pool tank ".encrypted and .key_file == \"$T/old.key\" and (.features | index(\"encryption\")) and (.upgradable | not)"
    ctl status >/dev/null
    ctl --json event list >events.json
    crash reod
    start_small_reod
    expect_secrets
    stop reod
    tar --sparse -cf members d?
    grep -qa REOLABEL members
    ! grep -qa -e "$SECRET" -e REOT -e REOG members || fail 'a member holds something in the clear'
    ! grep -ra -e "$PASSPHRASE" -e "$(head -c 16 old.key | od -An -tx1 | tr -d ' ')" reod reod.log events.json ||
        fail 'the key was written down'
}

test_a_pool_without_its_key_is_locked_and_says_how_to_unlock_it() {
    serve_encrypted
    mv old.key away.key
    restart_locked
    expect_exit 2 ctl status
    expect_match "${SAID//$'\n'/ }" "LOCKED.*finds no file $T/old.key.*reoctl pool unlock tank --encryption-key-file"
    api 200 GET /metrics
    expect_match "$REPLY" 'reo_pool_state\{pool="tank",state="locked"\} 1'
    expect_failure 'Next: reoctl pool unlock' ctl volume create tank/more --size 1M
    expect_failure 'not the key of pool tank' ctl pool unlock tank --encryption-key-file new.key
    expect_pool tank '.state == "locked"'

    # As another editor would have saved it, and through a pipe, which leaves the path that is remembered.
    ctl pool unlock tank --encryption-key-file <(printf '\xef\xbb\xbf%s\r\n' "$PASSPHRASE") >/dev/null
    expect_pool tank ".state == \"healthy\" and .key_file == \"$T/old.key\""
    expect_secrets
    refused 409 wrong_key 'not the key' POST /v1/pools/tank/unlock '{"encryption_key": "0102030405060708"}'
    expect_failure 'not the key' ctl pool import tank --encryption-key-file new.key

    restart_locked
    cp away.key old.key
    expect_secrets
    ctl pool unlock tank --encryption-key-file away.key >/dev/null
    expect_pool tank ".key_file == \"$T/old.key\""
}

test_a_systemd_credential_opens_it_and_a_path_can_be_forgotten() {
    serve_encrypted --forget-key-file
    expect_match "$(cat notices)" 'After a restart tank is locked'
    restart_locked
    ctl pool unlock tank --encryption-key-file <(cat old.key) >/dev/null
    ctl pool release tank --force >/dev/null
    ctl pool import tank "$T" >/dev/null
    stop reod
    mkdir credentials
    cp old.key credentials/tank.key
    CREDENTIALS_DIRECTORY=$T/credentials start_reod
    expect_secrets
    expect_pool tank '.key_file == ""'
}

test_after_a_rekey_only_the_new_key_opens_it() {
    serve_encrypted
    ctl member pull tank "$T/d3" >/dev/null
    expect_match "$(ctl pool rekey tank --encryption-key-file new.key 2>&1)" 'd3 is out of service, and still has the old key. Keep that'
    crash reod
    start_small_reod
    expect_secrets
    expect_pool tank ".key_file == \"$T/new.key\""
    ctl pool release tank --force >/dev/null
    expect_failure 'not the key' ctl pool import tank "$T" --encryption-key-file old.key
    expect_equal "$(query '.items | length' pool list)" 0
    expect_failure 'repeat this with --encryption-key-file' ctl pool import tank "$T" --force
    ctl pool import tank "$T" >/dev/null
    expect_pool tank '.state == "locked"'
    ctl pool unlock tank --encryption-key-file new.key >/dev/null
    ctl member insert tank "$T/d3" >/dev/null
    expect_secrets
    ctl pool release tank --force >/dev/null
    expect_failure 'not the key' ctl pool import tank "$T/d3" --force --read-only --encryption-key-file old.key
    ctl pool import tank "$T" --encryption-key-file new.key >/dev/null
    expect_whole 2
}

# The record as a rekey leaves it between its two saves, with the labels before and after their change.
test_a_rekey_that_is_cut_short_leaves_a_pool_that_opens_by_itself() {
    local stage record
    serve_encrypted
    for stage in old new; do
        [[ $stage == old ]] || ctl pool rekey tank --encryption-key-file new.key >/dev/null
        crash reod
        record=$(jq ".key_file = \"$T/old.key\" | .new_key_file = \"$T/new.key\"" reod/pools/tank.json)
        echo "$record" >reod/pools/tank.json
        start_small_reod
        expect_equal "$(jq -c '[.key_file, .new_key_file]' reod/pools/tank.json)" "[\"$T/$stage.key\",null]"
    done
    expect_secrets
}

test_a_member_that_missed_a_rekey_does_not_decide_the_key() {
    serve_encrypted
    ctl member pull tank "$T/d3" >/dev/null
    ctl pool rekey tank --encryption-key-file new.key >/dev/null
    stop reod
    mkdir late && mv d[012] late
    start_reod
    expect_failure 'out of date' ctl pool unlock tank --encryption-key-file old.key
    mv late/* .
    expect_secrets
    expect_pool tank ".key_file == \"$T/new.key\""
}

test_bad_keys_are_refused() {
    serve raid5 3 4M
    local create=(ctl pool create safe --code mirror "$(new_disk e0)" "$(new_disk e1)" --encryption-key-file)
    echo >empty && echo short >short && head -c 5000 /dev/urandom >long && echo "$PASSPHRASE" >good
    expect_failure 'cannot read the key file missing' "${create[@]}" missing
    expect_failure 'cannot read the key file' "${create[@]}" "$T"
    expect_failure 'is empty' "${create[@]}" empty
    expect_failure 'has 5 bytes' "${create[@]}" short
    expect_failure 'larger than 4096' "${create[@]}" long
    refused 400 invalid hexadecimal POST /v1/pools/tank/unlock '{"encryption_key": "not hex, is it?!"}'
    expect_failure 'tank is not encrypted' ctl pool unlock tank --encryption-key-file good
    expect_failure 'tank is not encrypted' ctl pool rekey tank --encryption-key-file good
    expect_pool tank '.encrypted == false'

    "${create[@]}" good >/dev/null
    "${create[@]}" good --if-absent >/dev/null
    expect_failure 'already exists' "${create[@]}" <(echo 'another passphrase') --if-absent
}

test_the_manual_moves_a_plain_pool_into_an_encrypted_one() {
    local commands
    serve raid5 3 4M
    load --fill "$URL"
    ctl volume rename tank/vol tank/db >/dev/null
    wait_for pool_is tank '.initiators == 0'
    truncate -s 256M sdb sdc
    commands=$(awk '/^```/ { code = $0 == "```sh"; next } code' "$ROOT/docs/encryption.md" | sed 's|/etc/reo/|./|; s|/dev/|./|g')
    REO_STATE_DIR=$T/$GATEWAY bash -o pipefail -exc "${commands:?}"
    expect_pool vault ".encrypted and .key_file == \"$T/vault-2.key\""
    load "$(query .url volume show vault/db)"
}

run_tests "$@"
