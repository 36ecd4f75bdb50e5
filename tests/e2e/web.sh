# shellcheck shell=bash
# The dashboard as its tests use it. Text that is given to these functions must not hold a double quote.
# shellcheck source=tests/e2e/browser.sh
source "$ROOT/tests/e2e/browser.sh"

# open_page [SCHEME]: that of $GATEWAY.
open_page() {
    [[ -n ${WEBDRIVER:-} ]] || start_browser
    PAGE=${1:-http}://127.0.0.1:${API_PORT[$GATEWAY]}/
    visit "$PAGE"
    evaluate "sessionStorage.setItem('disk-directory', '$T')" >/dev/null # and not the machine's own disks
}

sign_in() {
    type_into token "$1"
    press_keys "$KEY_ENTER"
}

sign_out() {
    click "//header//button[.='Sign out']"
}

# go ADDRESS, such as volumes/tank/db
go() {
    evaluate "new Promise((arrived) => {
        if (location.hash === '#/$1') arrived();
        addEventListener('hashchange', () => arrived(), {once: true});
        location.hash = '#/$1';
    })" >/dev/null
    wait_until_loaded
}

# Until the page has all that it asked for, as of the last change that was made on it.
wait_until_loaded() {
    element "//main[not(@aria-busy)] | //form[.//@name='token']"
}

# see TEXT [XPATH_OF_WHERE]: waits for it.
see() {
    element "${2:-//body}[contains(., \"$1\")]"
}

see_no() {
    element "${2:-//body}[not(contains(., \"$1\"))]"
}

# press BUTTON [TEXT_IN_ITS_ROW]
press() {
    local row="//tr[td[contains(., \"${2:-}\")]]"
    click "//main${2:+$row}//button[.='$1']"
}

# next_step BUTTON TEXT_OF_ITS_PROBLEM
next_step() {
    click "//main//div[contains(@class, 'problem')][contains(., \"$2\")]//*[.='$1'][self::button or self::a]"
}

# fill NAME=TEXT...
fill() {
    local each
    for each; do type_into "${each%%=*}" "${each#*=}"; done
}

# tick TEXT_OF_ITS_LABEL
tick() {
    click "//dialog//label[contains(., \"$1\")]/input"
}

choose() {
    click "//dialog//option[starts-with(., '$1')]"
}

unfold() {
    click "//dialog//summary[.='$1']"
}

# submit BUTTON: for where the dialog stays.
submit() {
    click "//dialog//button[.='$1' and not(@aria-disabled)]"
}

# confirm BUTTON [NAME=TEXT]...: for where it succeeds.
confirm() {
    fill "${@:2}"
    submit "$1"
    element "//dialog[not(@open) or .//*[@role='alert']]"
    # A message that stays could lie over the next button.
    holds "document.querySelector('.message button')?.click(), !document.querySelector('dialog').open" ||
        fail "$1 did not succeed: $(evaluate "document.querySelector('dialog').innerText")"
    wait_until_loaded
}

# refused TEXT: the dialog shows that error.
refused() {
    see "$1" "//dialog[@open]//*[@role='alert']"
}

close_dialog() {
    submit Close
    element '//dialog[not(@open)]'
}

# The browser does not let the dialog's form be sent, since something is still to be ticked or typed.
expect_held_back() {
    holds "!document.querySelector('dialog form').checkValidity()"
}

# It leaves the window that narrow.
expect_it_fits_a_phone() {
    resize_window 400 800
    holds 'document.documentElement.scrollWidth <= 400 && [...document.querySelectorAll("main td")]
        .map((cell) => cell.getBoundingClientRect()).every((cell) => cell.height < 150 && cell.right <= 400)'
}

# The server may notice a little later that a client has gone.
nobody_is_connected() {
    [[ $(query '.items | length' session list) == 0 ]]
}

see_writes_in_the_chart() {
    element "//figure[contains(., 'Requests a second')]//*[starts-with(., 'write ') and . != 'write 0']"
}

# volume_is POOL/VOL JQ_CONDITION
volume_is() {
    expect_json "$(ctl --json volume show "$1")" "$2"
}

# A volume's life in the pool "tank", from its creation to its deletion, with an initiator at work on it.
live_with_a_volume() {
    local url
    go volumes
    press 'Create volume'
    confirm 'Create volume' name=db size=8M
    press 'Export over iSCSI'
    confirm Export allow=127.0.0.0/8
    url=$(query .url volume show tank/db)
    see "$url"
    see "iscsiadm -m node -T $(query .export.iqn volume show tank/db) -p 127.0.0.1:${ISCSI_PORT[$GATEWAY]} --login"
    wait_for_lun "$url"
    load --fill "$url"
    cp load.state monday.state

    press Snapshot
    confirm 'Take snapshot' name=monday
    start_load --rate 300 "$url"
    press 'Roll back' monday
    see 'db loses all that was written to it since' //dialog
    see 'at 127.0.0.1' '//dialog//li'
    submit 'Roll back'
    refused connected
    close_dialog
    screenshot volume

    go load
    element "//table[@aria-label='volumes']//tr[td[1]='db'][td[@data-label='Requests/s'] > 0]"
    element "//table[@aria-label='initiators']//tr[td[@data-label='Requests/s'] > 0]"
    element "//table[@aria-label='members']//tr[td[@data-label='Requests/s'] > 0]"
    click "//table[@aria-label='volumes']//a[.='db']"
    see 'History of the volume db'
    see_writes_in_the_chart
    screenshot load
    go exports
    see 127.0.0.1 "//table[@aria-label='sessions']"
    screenshot exports
    stop_load

    go volumes/tank/db
    press 'Roll back' monday
    see 'Nobody is connected' //dialog
    confirm 'Roll back'
    cp monday.state load.state
    load "$url"
    wait_for nobody_is_connected
    press Resize
    confirm Resize size=+8M
    volume_is tank/db '.size_bytes == 16777216'
    press Clone monday
    confirm Clone name=copy
    see tank/copy //h1
    volume_is tank/copy '.origin == "db@monday"'

    go volumes/tank/db
    element "//table[@aria-label='snapshots']/tbody[count(tr) = 2]"
    press 'Delete volume'
    see 'This loses its 8 MiB of data and 2 snapshots, and ends its export' //dialog
    expect_held_back
    screenshot delete-volume
    confirm 'Delete volume' confirmation=db
    see copy "//table[@aria-label='volumes']"
    expect_equal "$(query '[.items[].name] | join(" ")' volume list)" copy
}
