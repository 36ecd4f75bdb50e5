#!/bin/bash
# The dashboard when something fails, or would lose something: drills, replacements, migrations and refusals.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=tests/e2e/web.sh
source "$ROOT/tests/e2e/web.sh"
# shellcheck source=tests/compat/lib.sh
source "$ROOT/tests/compat/lib.sh"

refusals_are_shown() {
    go volumes
    press Snapshot vol
    element '//dialog[@open]'
    local named taken
    named=$(evaluate 'document.querySelector("[name=name]").value' | sed -E 's/"(.*)-(..)(..)(..)"/\1 \2:\3:\4/')
    taken=$(TZ=$BROWSER_ZONE date -d "$named" +%s)
    ((taken <= EPOCHSECONDS && taken > EPOCHSECONDS - 600)) || fail "$named is not the local time"
    fill 'name=bad name'
    kill -STOP "${PIDS[reod]}"
    submit 'Take snapshot'
    see Working //dialog
    press_keys "$KEY_ESCAPE" "$KEY_ESCAPE"
    kill -CONT "${PIDS[reod]}"
    refused 'bad name'
    holds 'document.activeElement.matches("dialog [role=alert]")'
    confirm 'Take snapshot' name=tuesday
    holds 'document.activeElement.textContent === "Snapshot"'
    volume_is tank/vol@tuesday .snapshot

    press Snapshot vol
    fill name=tuesday
    submit 'Take snapshot'
    refused 'exists already'
    close_dialog
}

drill_and_clear_up() {
    go pools/tank/members
    press Drill "$T/d2"
    choose Corrupt
    tick 'Allow injected faults'
    confirm Apply
    see 'fault: corruption'
    press Drill "$T/d1"
    see "$T/d2 already has an injected fault" //dialog
    expect_held_back
    screenshot drill
    close_dialog
    go pools/tank
    press Scrub
    confirm Scrub
    next_step 'End fault' 'injected fault'
    ctl pool wait tank --jobs
    screenshot problems
    confirm 'End fault'
    next_step 'Clear errors' 'checksum errors'
    confirm 'Clear errors'
    expect_pool tank 'all(.members[]; .faults == "none" and .errors.checksum == 0)'
    go jobs
    see 'all data and parity' "//tr[td[starts-with(., 'scrub')]][td='done'][contains(., '100%')]"
}

replace_with_a_smaller_disk() {
    go pools/tank/members
    press Drill "$T/d1"
    see 'no redundancy left' //dialog
    confirm Apply
    see 'tank has no redundancy left' "//*[@class='alarms']"
    screenshot members
    ctl pool set tank rebuild-min=256K rebuild-max=256K
    go pools
    see 'Survives no more failures'
    next_step Replace "$T/d1"
    fill "disk=$(new_disk new 256M)"
    submit Review
    see 'It is smaller' //dialog
    submit Replace
    see 'capacity of pool tank would fall by' "//dialog//label[input/@name='risk']"
    expect_held_back
    expect_pool tank 'all(.members[]; .location | endswith("/new") | not)'
    screenshot smaller
    tick 'would fall by'
    confirm Replace
    see "$T/new" "//tr[td[starts-with(., 'rebuild')]][td='running'][contains(., ' left')]"
    screenshot rebuilding
    press Pause rebuild
    confirm 'Pause the job'
    ctl pool set tank rebuild-max=10G
    next_step Resume paused
    confirm 'Resume the job'
    see 'Survives 1 more failure'
    element "//*[@class='alarms'][not(*)]"
    go jobs
    see "$T/d1 onto $T/new" "//tr[td[starts-with(., 'rebuild')]][td='done']"
}

migrate_and_cancel() {
    go pools/tank
    press Migrate
    unfold 'Members to add'
    mkfs.ext4 -q "$(new_disk used)"
    fill code=raid0 "add=$T/used"
    submit Review
    tick 'less redundancy: it will survive no failures instead of 1'
    expect_held_back
    screenshot weaker
    tick 'less redundancy'
    tick 'Overwrite it'
    expect_held_back

    fill code=rdp
    submit Review
    see 'raid5 3+1' "//dialog//tr[th='Now']"
    see 'rdp 3+2' "//dialog//tr[th='Afterwards']"
    see_no 'less redundancy' //dialog
    expect_pool tank '.members | length == 4'
    ctl pool set tank migrate-max=256K
    tick 'Overwrite it'
    confirm 'Start migration'
    see "from raid5 3+1 to rdp 3+2, adding $T/used" "//table[@aria-label='jobs']"
    press Cancel migrate
    element "//dialog[contains(., 'raid5 3+1 (')][contains(., 'rdp 3+2 (')]"
    confirm 'Cancel the job'
    see_no 'Jobs in progress'
    element "//*[@class='figure'][contains(., 'raid5 3+1 (')][contains(., 'rdp 3+2 (')]"
    screenshot cancelled

    ctl pool set tank migrate-max=0
    press Migrate
    submit Review
    confirm 'Start migration'
    see 'Survives 2 more failures'
}

remove_a_member() {
    ctl pool wait tank --jobs
    go pools/tank/members
    press Remove "$T/used"
    fill width=4
    submit Review
    see 'rdp 2+2' "//dialog//tr[th='Afterwards']"
    confirm 'Start migration'
    wait_for pool_is tank '.layout == "rdp 2+2" and all(.members[]; .location | endswith("/used") | not)'
}

a_full_pool_is_red() {
    ctl pool create tiny --code mirror "$(new_disk t0)" "$(new_disk t1)"
    ctl volume create tiny/big --size 1G
    local url
    url=$(export_url tiny/big)
    wait_for_lun "$url"
    if qemu-io -f raw -c 'write -P 7 0 256M' "$url"; then fail 'the pool should have filled up'; fi
    see 'tiny is full' "//*[@class='alarms']"
    go pools/tiny
    next_step 'Add member' full
    see 'Add a member to tiny' //dialog
    close_dialog
}

upgrade_a_released_pool() {
    stop reod
    mkdir earlier
    mv reod d? new used earlier
    unset URL
    serve_fixture clean
    go pools
    see 'not valid'
    sign_in "$(cat reod/token)"
    element "//h2/span[.='healthy']"
    screenshot upgradable
    ctl pool set tank scrub-max=64K
    next_step Upgrade ''
    confirm Upgrade
    see 'The upgrade is unfinished'
    element "//tr[td[starts-with(., 'upgrade')]][count(.//button) = 1][.//button='Pause']"
    ctl pool set tank scrub-max=0
    element "//main[not(.//*[contains(@class, 'note')])]"
    go jobs
    element "//tr[td[starts-with(., 'upgrade')]][td='done']"
    screenshot jobs
}

# Its time is the browser's, and the API tests take the same routes through a sanitized reod.
[[ -n ${SANITIZE:-} ]] || test_each_risk_and_each_failure_is_shown() {
    serve raid5 4 16M 512M
    load --fill "$URL"
    start_load --rate 300 "$URL"
    open_page
    sign_in "$(cat reod/token)"
    refusals_are_shown
    drill_and_clear_up
    replace_with_a_smaller_disk
    migrate_and_cancel
    remove_a_member
    stop_load
    a_full_pool_is_red
    upgrade_a_released_pool
    expect_quiet_console
}

run_tests "$@"
