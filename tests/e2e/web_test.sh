#!/bin/bash
# The dashboard in a real browser, against a real gateway.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

# shellcheck source=tests/e2e/browser.sh
source "$ROOT/tests/e2e/browser.sh"
# shellcheck source=tests/compat/lib.sh
source "$ROOT/tests/compat/lib.sh"

open_page() {
    start_browser
    visit "http://127.0.0.1:${API_PORT[reod]}/"
}

sign_in() {
    wait_for page_shows 'API token'
    type_into token "$1"
    click "//button[.='Sign in']"
}

# press BUTTON [TEXT_IN_ITS_ROW]
press() {
    local row="//tr[td[contains(., '${2:-}')]]"
    click "//main${2:+$row}//button[.='$1']"
}

confirm() {
    click "//dialog//button[.='$1' and not(@disabled)]"
    element '//dialog[not(@open)]' >/dev/null
}

test_shows_the_pool_and_keeps_names_as_text() {
    local hostile='<img src=x onerror=alert(1)>&amp;'
    start_small_reod
    open_page
    sign_in wrong
    wait_for page_shows 'not valid'
    sign_in "$(cat reod/token-read-only)"
    wait_for page_shows 'no pool yet'
    serve rdp 6
    ctl spare add tank "$(new_disk "$hostile")"
    ctl snapshot create tank/vol@monday
    start_load "$URL"
    wait_for page_shows 'Survives 2 more failures'
    wait_for page_shows 'vol@monday'
    wait_for page_shows 'write [1-9]'
    page_shows "$URL"
    grep -qF "$hostile" <<<"$(page_text)"
    expect_equal "$(evaluate 'document.querySelectorAll("main img, main button").length')" 0
    expect_equal "$(evaluate '[".data", ".parity"].map((kind) => document.querySelectorAll(".stripes " + kind).length)
        .reduce((data, parity) => data / parity)')" 2
    expect_equal "$(evaluate 'performance.getEntriesByType("resource").every((each) => each.name.startsWith(origin))')" true
    ctl pool set tank drills=on warn-at=1
    ctl member fault tank d5 delay=1ms
    wait_for page_shows 'fault: delay'
    element "//h2/span[.='warning']" >/dev/null
    stop_load
    crash reod
    wait_for page_shows 'out of date'
    rm d0 d1 d2
    start_reod
    wait_for page_shows unavailable
    wait_for page_shows 'd0 is out of service' # an event
    screenshot unavailable
    expect_quiet_console
}

# Its time is the browser's, and the API tests take the same routes through a sanitized reod.
[[ -n ${SANITIZE:-} ]] || test_actions() {
    serve raid5 4
    load --fill "$URL"
    start_load --rate 300 "$URL"
    open_page
    sign_in "$(cat reod/token)"

    press Snapshot vol
    type_into name 'bad name'
    click "//dialog//button[.='Take snapshot']"
    element "//dialog//*[@class='error']" >/dev/null
    type_into name tuesday
    confirm 'Take snapshot'
    wait_for page_shows vol@tuesday

    press Scrub
    confirm Scrub
    wait_for page_shows 'scrub.done.*100%'
    screenshot healthy

    press Drill "$T/d2"
    click "//option[starts-with(., 'Delay')]"
    click "//*[@name='enable']"
    confirm Apply
    press 'End fault' "$T/d2"
    confirm 'End fault'
    expect_pool tank 'all(.members[]; .faults == "none")'

    press Drill "$T/d1"
    confirm Apply
    wait_for page_shows 'Survives no more failures'
    ctl pool set tank rebuild-min=1M rebuild-max=1M
    press Replace "$T/d1"
    type_into with "$(new_disk new)"
    confirm Replace
    wait_for page_shows 'rebuild.running.* left'
    screenshot rebuilding
    resize_window 400 1400
    expect_json "$(evaluate '[...document.querySelectorAll("main td")].map((cell) => cell.getBoundingClientRect())')" \
        'all(.[]; .height < 150 and .right <= 400)'
    screenshot narrow
    resize_window 1280 1400
    ctl pool set tank rebuild-max=10G
    wait_for page_shows 'Survives 1 more failure'

    press Migrate
    type_into code rdp
    type_into add "$(new_disk added)"
    click "//dialog//button[.='Preview']"
    wait_for page_shows 'Layout.raid5 3\+1.rdp 3\+2'
    screenshot preview
    expect_pool tank '.members | length == 4'
    confirm 'Start migration'
    wait_for page_shows 'Survives 2 more failures'
    stop_load
    expect_quiet_console
}

[[ -n ${SANITIZE:-} ]] || test_a_pool_that_can_be_upgraded_has_a_note_and_is_healthy() {
    serve_fixture clean
    open_page
    sign_in "$(cat reod/token)"
    wait_for page_shows 'Next: reoctl pool upgrade tank --yes'
    element "//h2/span[.='healthy']" >/dev/null
    screenshot upgradable
    ctl pool set tank scrub-max=64K
    ctl pool upgrade tank --yes
    wait_for page_shows 'The upgrade is unfinished'
    expect_equal "$(evaluate '[...document.querySelectorAll("main td button")].map((each) => each.textContent)
        .filter((label) => ["Pause", "Cancel"].includes(label))')" '["Pause"]'
    ctl pool set tank scrub-max=0
    wait_for page_shows 'upgrade.done'
    expect_equal "$(evaluate 'document.querySelectorAll(".note").length')" 0
    expect_quiet_console
}

run_tests "$@"
