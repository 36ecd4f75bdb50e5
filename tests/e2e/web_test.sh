#!/bin/bash
# The dashboard in a real browser, against a real gateway: what it shows, and an operator's ordinary work.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=tests/e2e/sites.sh
source "$ROOT/tests/e2e/sites.sh"
# shellcheck source=tests/e2e/web.sh
source "$ROOT/tests/e2e/web.sh"

# Each page with something that it must show, on a phone. No page has a button that changes anything.
look_at_every_page() {
    local page
    for page in 'pools Survives 2 more failures' 'pools/tank members across' 'pools/tank/members Allocated' \
        'pools/tank/classes default' 'pools/tank/settings Scrub every' 'volumes iSCSI' 'volumes/tank/vol monday' \
        'volumes/tank/vol@monday Taken' 'exports 127.0.0.0/8' 'replication No volume is replicated' 'load Queue' \
        'jobs all data and parity' 'events vol created' 'tokens Only an admin' 'gateways Version'; do
        go "${page%% *}"
        see "${page#* }" //main
        screenshot "read-only-$(tr / - <<<"${page%% *}")"
        expect_it_fits_a_phone || fail "on ${page%% *}"
        holds 'document.querySelector("main img, button.change") === null' || fail "on ${page%% *}"
    done
}

background_in() {
    prefer_scheme "$1"
    evaluate 'getComputedStyle(document.body).backgroundColor'
}

# From the heading of the list of volumes, which has the focus, to a volume's page.
find_a_volume_by_keyboard() {
    press_keys "$KEY_TAB" v 4 "$KEY_TAB" "$KEY_ENTER"
    element "//th[@aria-sort='descending'][.='Name']"
    press_keys "$KEY_TAB"{,,,,,,} "$KEY_ENTER"
    see tank/v49 //h1
    holds 'document.activeElement.matches("h1")'
}

search_sort_and_turn_pages() {
    local rows="//table[@aria-label='volumes']/tbody"
    seq -f "url=${PAGE}v1/pools/tank/volumes"$'\n'"header=\"Authorization: Bearer $(cat reod/token)\""$'\n''data={"name":"v%g","size":"1M"}'$'\n'next 60 |
        sed '$d' | curl -sSf --config - >/dev/null
    go volumes
    see '1 to 50 of 61'
    element "$rows/tr[10]//a[.='v10']"
    find_a_volume_by_keyboard
    go volumes
    type_into find-volumes ''
    press Name
    press Next
    element "$rows/tr[11]//a[.='vol']"
    press Size
    element "$rows/tr[1]//a[.='vol']"
    type_into find-volumes v42
    element "${rows}[count(tr) = 1]//a[.='v42']"
}

make_a_pool_to_damage() {
    local url
    ctl pool create able --code raid0 "$(new_disk a0)"
    ctl volume create able/photos --size 8M
    url=$(export_url able/photos)
    wait_for_lun "$url"
    qemu-io -f raw -c 'write -P 0x5a 1M 8k' "$url"
    ctl pool wait able
}

lost_ranges_are_listed() {
    stop reod
    spoil_pages_of_z a0
    start_reod
    ctl pool scrub able --wait || true
    go pools
    next_step 'Show what is lost' 'is lost'
    element "//table[@aria-label='ranges']/tbody[count(tr) = 1]/tr[td[1]='photos'][td[2]='1048576'][td[3]='8 KiB']"
    expect_it_fits_a_phone
    screenshot lost
    click "//table//a[.='photos']"
    see 'It has lost 8 KiB'
}

test_shows_the_pool_and_keeps_names_as_text() {
    local hostile='<img src=x onerror=alert(1)>&amp;' user="it's;\$(me)"
    start_small_reod
    open_page
    sign_in wrong
    see 'not valid'
    screenshot sign-in
    sign_in "$(cat reod/token-read-only)"
    see 'no pool yet'
    serve rdp 6
    ctl spare add tank "$(new_disk "$hostile")"
    ctl volume set tank/vol "label.note=$hostile"
    ctl snapshot create tank/vol@monday
    ctl pool scrub tank --wait
    start_load "$URL"
    look_at_every_page
    resize_window 1000 800
    expect_equal "$(background_in dark) $(background_in light)" '"rgb(18, 21, 26)" "rgb(243, 244, 246)"'
    go pools/tank/members
    see "$hostile"
    go events
    see token "//tr[td[1][contains(., \"$hostile added\")]]/td[@data-label='By token']"
    go volumes/tank/vol
    reload
    see "$hostile"
    see "$URL"
    see "$(TZ=$BROWSER_ZONE date -d "@$(query .created_at volume show tank/vol@monday)" +%-I:%M:%S)" "//td[@data-label='Taken']"
    see 'Deleting frees'
    go pools/tank
    see_writes_in_the_chart
    press Day
    element "//section[.//button[@aria-pressed='true']='Day']//*[@class='chart']"
    expect_equal "$(evaluate '[".data", ".parity"].map((kind) => document.querySelectorAll(".stripes " + kind).length)
        .reduce((data, parity) => data / parity)')" 2
    holds 'performance.getEntriesByType("resource").every((each) => each.name.startsWith(origin))'
    expect_equal "$(evaluate 'import("./api.js").then((api) => api.post("pools/tank/scrub")).catch(({code}) => code)')" '"forbidden"'
    ctl pool set tank drills=on warn-at=1
    ctl member fault tank d5 delay=1ms
    see 'injected fault: delay'
    element "//h1/span[.='warning']"
    holds 'document.querySelector("button.change") === null && !document.body.innerText.includes("reoctl")'
    stop_load

    # A shell that runs the page's commands gives the program the user's name as one word.
    echo a-chap-secret >secret
    ctl target set tank/vol --chap-user "$user" --chap-secret-file secret
    go volumes/tank/vol
    see CHAP_SECRET //pre
    grep -qxF "$user" <(bash -c "iscsiadm() { printf '%s\n' \"\$@\"; }; $(evaluate 'document.querySelector("pre").textContent' | jq -r .)")

    search_sort_and_turn_pages
    type_into find-volumes ''
    make_a_pool_to_damage # it also sorts before tank
    see '1 to 50'
    evaluate 'scrollTo(0, 600)' >/dev/null
    crash reod
    see 'out of date' "//*[@class='alarms']"
    holds 'scrollY > 0 && document.elementFromPoint(100, 10).textContent.includes("out of date")'
    rm d0 d1 d2
    start_reod
    see 'tank is not open' "//*[@class='alarms']"
    expect_equal "$(evaluate 'getComputedStyle(document.querySelector(".alarms")).backgroundColor')" '"rgb(179, 32, 31)"'
    go pools
    element "//main/section[1]/h2[a='tank'][span='unavailable']"
    screenshot unavailable
    go events
    see 'tank' "//table[@aria-label='events']"
    type_into find-events 'out of service'
    see 'd0 is out of service'
    lost_ranges_are_listed
    expect_quiet_console
}

create_an_encrypted_pool() {
    mkdir disks
    truncate -s 256M disks/{a,b,c,d}
    mkfs.ext4 -q disks/d
    screenshot empty
    press 'Create pool'
    fill name=tank "directory=$T/disks"
    press_keys "$KEY_ENTER"
    tick disks/a
    tick disks/b
    tick disks/c
    see '1 disk in use' //dialog
    tick 'Encrypt it'
    fill 'passphrase=correct horse' 'passphrase-again=correct house'
    submit Review
    refused 'passphrases differ'
    fill 'passphrase-again=correct horse'
    submit Review
    see 'mirror:3' "//dialog//tr[th='Advised']"
    screenshot create-pool
    confirm 'Create pool'
    echo 'correct horse' >pool.key
    ctl pool unlock tank --encryption-key-file pool.key --forget-key-file
    holds 'document.querySelector("input[type=password]") === null && !JSON.stringify(sessionStorage).includes("horse")'
}

change_members() {
    go pools/tank/members
    press 'Add spare'
    fill "disk=$T/disks/d"
    submit 'Add spare'
    tick ext4
    confirm 'Add spare'
    press Remove disks/d
    confirm 'Remove spare'
    press Drill disks/b
    confirm Apply
    press Insert disks/b
    confirm Insert
    press 'Add member'
    tick disks/d
    confirm 'Add member'
    press Domain disks/d
    confirm Save domain=shelf
    wait_for pool_is tank '[.members[].state] == ["ok", "ok", "ok", "ok"] and .members[3].domain == "shelf"'
    truncate -s 512M disks/d
    press Grow disks/d
    confirm 'Use the new room'
    expect_pool tank '.members[3].size_bytes > 500 * 1048576'
    press Trim
    confirm Trim
    expect_pool tank 'any(.jobs[]; .kind == "trim")'
}

# In place of the other rules of tank/copy, on whose page it ends.
admit_a_host() {
    go exports
    press 'Create host'
    confirm 'Create host' name=kvm initiators=iqn.2026-01.org.reo:kvm chap-user=kvm chap-secret=first-secret
    press Change iqn.2026-01.org.reo:kvm
    confirm Save chap-secret=second-secret
    press 'Set access' tank/copy
    tick kvm
    confirm Save initiators= chap-user=
    see 'host kvm' "//table[@aria-label='targets']"
    screenshot hosts
    wait_for iscsi-readcapacity16 --initiator-name iqn.2026-01.org.reo:kvm \
        "$(query '.url | sub("//"; "//kvm%second-secret@")' volume show tank/copy)"
    press Delete iqn.2026-01.org.reo:kvm
    see 'can no longer reach tank/copy' //dialog
    close_dialog
    go volumes/tank/copy
    see 'username -v kvm' //pre
    see_no second-secret
}

change_access() {
    local url
    go volumes/tank/copy
    press 'Export over iSCSI'
    confirm Export allow=127.0.0.1 chap-user=ann chap-secret=a-long-secret
    url=$(query '.url | sub("//"; "//ann%a-long-secret@")' volume show tank/copy)
    wait_for_lun "$url"
    press 'Set access'
    holds 'document.querySelector("[name=chap-secret]").value === ""'
    confirm Save initiators=iqn.2026-01.org.reo:ann
    expect_json "$(ctl --json target list)" \
        '.items[0] | .allow == ["127.0.0.1"] and .allow_initiators == ["iqn.2026-01.org.reo:ann"] and .chap_user == "ann"'
    wait_for iscsi-readcapacity16 --initiator-name iqn.2026-01.org.reo:ann "$url"
    admit_a_host
    wait_for nobody_is_connected
    press 'End iSCSI export'
    confirm 'End export'
    volume_is tank/copy '.url == null'

    press 'Export over NBD'
    confirm Export allow=127.0.0.1
    see "nbd-client 127.0.0.1 ${NBD_PORT[reod]} /dev/nbd0 -N tank/copy"
    expect_equal "$(nbdinfo --size "$(evaluate 'document.querySelector(".export code").textContent' | jq -r .)")" 8388608
    wait_for nobody_is_connected
    press 'End NBD export'
    confirm 'End export'
    volume_is tank/copy '.nbd_url == null'
    go exports
    press Delete iqn.2026-01.org.reo:kvm
    confirm 'Delete host'
    expect_json "$(ctl --json host list)" '.hosts == []'
}

change_settings_and_snapshots() {
    go pools/tank/settings
    press 'Change key'
    confirm 'Change key' 'passphrase=battery staple' 'passphrase-again=battery staple'
    click "//section[.//h2='Care']//button[.='Change']"
    confirm Save warn-at=90
    expect_pool tank '.settings["warn-at"] == "90"'
    screenshot settings
    go pools/tank/classes
    press 'Create class'
    fill name=safe code=mirror
    submit Review
    confirm 'Create class'
    see mirror "//tr[td='safe']"
    screenshot classes
    press Delete safe
    confirm 'Delete class'
    expect_pool tank '[.classes[].name] == ["default"]'

    ctl snapshot create tank/copy@a
    ctl snapshot create tank/copy@b
    ctl snapshot create tank/copy@c
    go volumes/tank/copy
    press Change
    confirm Save iops-max=500 bandwidth-max=200M labels=team=billing
    volume_is tank/copy '.settings["iops-max"] == "500" and .labels.team == "billing"'
    see '200 MiB/s' //dl
    press 'Delete several'
    fill last=b
    submit Review
    see 'This loses 2 snapshots' //dialog
    confirm 'Delete snapshots'
    click "//table//a[.='c']"
    press Hold
    confirm Hold tag=audit
    expect_json "$(ctl --json snapshot list tank/copy)" '[.items[] | .name, .holds] == ["copy@c", ["audit"]]'
    screenshot snapshot
    press 'Release hold'
    confirm 'Release hold'
    press Rename
    confirm Rename name=d
    see tank/copy@d //h1
    press Delete
    see 'This loses the state of copy at' //dialog
    confirm 'Delete snapshot'
    see 'It has none'
}

has_newer_than() {
    [[ $(newest_of vault/copy) != "$1" ]] && GATEWAY=reod has_arrived
}

# The token is made on the far site's page, by keyboard alone.
replicate_to_another_site() {
    local token sent
    other start_small_reod
    other ctl pool create vault --code mirror "$(new_disk far0)" "$(new_disk far1)"
    other open_page
    sign_in "$(cat other/token)"
    see Pools //h1
    go tokens
    see 'no named token'
    press_keys "$KEY_TAB" "$KEY_ENTER"
    element '//dialog[@open]'
    press_keys n e a r "$KEY_TAB" r e c "$KEY_TAB" "$KEY_TAB" "$KEY_ENTER"
    see 'shown this once'
    token=$(evaluate 'document.querySelector("dialog pre").textContent' | jq -r .)
    press_keys "$KEY_ESCAPE"
    see receive "//tr[td='near']"
    see_no "$token"
    holds 'document.activeElement.textContent === "Create token"'
    screenshot tokens

    open_page
    go replication
    press 'Add remote'
    confirm 'Add remote' name=far "urls=http://127.0.0.1:${API_PORT[other]}" "remote-token=$token"
    press Replicate
    see far //dialog//select
    confirm Replicate volumes=copy remote-pool=vault
    wait_for other ctl volume show vault/copy
    see far:vault/copy
    screenshot replication
    press Change tank/copy
    confirm Save every=2h
    see 'every 2 h' "//table[@aria-label='replications']"
    wait_for has_arrived
    sent=$(other newest_of vault/copy)
    press 'Send now'
    confirm 'Send now'
    wait_for other has_newer_than "$sent"
    press Stop tank/copy
    confirm 'Stop replicating'
    see 'No volume is replicated'
    press Remove far
    confirm 'Remove remote'
    expect_json "$(ctl --json remote list)" '.remotes == []'

    other open_page
    go volumes/vault/copy
    press Promote
    confirm Promote
    other volume_is vault/copy '.replica == false'
    press 'Accept a sender'
    see near //dialog//select
    confirm 'Accept sender'
    expect_match "$(other ctl event list)" 'copy.* near'
    go tokens
    press Revoke near
    confirm Revoke
    expect_json "$(other ctl --json token list)" '.tokens == []'
    open_page
}

release_import_and_destroy() {
    go pools/tank/settings
    press Release
    confirm Release
    press 'Import pool'
    fill "directory=$T/disks"
    submit Look
    submit Import
    see 'Import tank' //dialog/form/h2
    confirm Import
    next_step Unlock 'key'
    fill 'passphrase=correct horse'
    submit Unlock
    refused key
    confirm Unlock 'passphrase=battery staple'
    see 'Survives 2 more failures'
    go volumes/tank/copy
    press Rename
    confirm Rename name=spare
    go pools/tank/settings
    press Rename
    confirm Rename name=pond
    volume_is pond/spare '.size_bytes == 8388608'
    go pools/pond/settings
    press Destroy
    see 'This loses 1 volume' //dialog
    confirm 'Destroy pool' confirmation=pond
    see 'no pool yet'
}

# Its time is the browser's, and the API tests take the same routes through a sanitized reod.
[[ -n ${SANITIZE:-} ]] || test_ordinary_work_from_an_empty_server_on() {
    nbd_option
    start_reod --cache 32M "$NBD_OPTION"
    open_page
    sign_in "$(cat reod/token)"
    create_an_encrypted_pool
    live_with_a_volume
    change_members
    change_access
    change_settings_and_snapshots
    replicate_to_another_site
    release_import_and_destroy
    expect_quiet_console
}

run_tests "$@"
