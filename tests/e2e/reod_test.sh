#!/bin/bash
# reod as a service: its options, its state directory, finding members, events and alerts.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=tests/e2e/api.sh
source "$ROOT/tests/e2e/api.sh"

test_port_0_stays_the_same_across_restarts() {
    local api
    start reod reod --api 127.0.0.1:0 --iscsi 127.0.0.1:0 --cache 32M
    wait_until_ready reod ctl status
    serve mirror 2
    api=$(<reod/api-url)
    load --size 1M --fill "$URL"
    crash reod
    start reod reod --api 127.0.0.1:0 --iscsi 127.0.0.1:0 --cache 32M
    wait_until_ready reod ctl pool list
    expect_equal "$(<reod/api-url)" "$api"
    expect_equal "$(query .url volume show tank/vol)" "$URL"
    load "$URL"
}

# start_as_service NAME COMMAND...: returns when it says that it is ready, as `systemctl start` does.
start_as_service() {
    start manager /usr/bin/python3 -c 'import socket, sys
manager = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
manager.bind(sys.argv[1])
sys.exit(manager.recv(100) != b"READY=1")' "$1.notify"
    wait_until_ready manager test -S "$1.notify"
    NOTIFY_SOCKET=$T/$1.notify start "$@"
    finish manager
}

test_a_service_manager_is_told_when_a_server_can_be_used() {
    local port
    serve mirror 2
    stop reod
    start_as_service reod reod --api "127.0.0.1:${API_PORT[reod]}" --iscsi "127.0.0.1:${ISCSI_PORT[reod]}"
    iscsi-readcapacity16 "$URL"
    ctl status
    port=$(free_port)
    start_as_service node reo-node --listen "127.0.0.1:$port" --key-file "$(key_file)" "a=$(new_disk a)"
    is_listening "$port"
}

test_a_taken_port_or_state_directory_is_named_and_the_first_reod_carries_on() {
    serve mirror 2
    local api=127.0.0.1:${API_PORT[reod]} iscsi=127.0.0.1:${ISCSI_PORT[reod]}
    expect_failure "cannot listen on $api" reod --state-dir other --api "$api" --iscsi 127.0.0.1:0
    expect_failure "cannot listen .*$iscsi" reod --state-dir other --api 127.0.0.1:0 --iscsi "$iscsi"
    expect_failure 'another reod is using' reod --api 127.0.0.1:0 --iscsi 127.0.0.1:0
    expect_failure 'is not ADDR:PORT' reod --state-dir other --api 7360
    expect_failure 'cannot use the state directory' reod --state-dir d0/state
    expect_failure 'alert command "true now" is not' reod --state-dir other --alert-command 'true now'
    ctl status
    load --size 1M --fill "$URL"
}

test_config_and_token_files_work_as_editors_save_them() {
    printf '\xef\xbb\xbf# ports\r\napi = 127.0.0.1:0\r\niscsi = 127.0.0.1:0\r\niscsi=127.0.0.2:0 # second\r\nname = "filed"' >conf
    mkdir reod
    printf '\xef\xbb\xbfmy-own-long-token-1234\r\n' >reod/token
    start reod reod --config conf --name flagged
    wait_until_ready reod ctl status
    expect_equal "$(query '.server | "\(.name) \(.portals | length)"' status)" 'flagged 2'
    expect_equal "$(http -H 'Authorization: Bearer my-own-long-token-1234' /v1/status)" 200
    printf 'api = 127.0.0.1:0\ncahce = 1G\n' >conf
    expect_failure 'conf, line 2: unknown key "cahce"' reod --config conf
}

test_a_pool_that_cannot_open_says_why_and_opens_once_it_can() {
    serve raid5 3
    load --size 4M --fill "$URL"
    stop reod
    mkdir away
    mv d0 d1 d2 away
    start_reod
    expect_exit 2 ctl status
    expect_match "$SAID" '^tank  UNAVAILABLE'
    expect_match "$SAID" "$T/d0 is absent: .*No such file"
    expect_pool tank '.state == "unavailable" and .survives == -1'
    expect_failure 'pool tank is unavailable' ctl volume create tank/new --size 1G
    expect_failure 'Service unavailable' iscsi-inq "$URL"
    mv away/d2 .
    wait_for pool_is tank 'any(.members[]; .state != "absent")'
    expect_exit 2 ctl status
    expect_match "$SAID" "$T/d0 .*absent.*No such file"
    mv away/* .
    wait_for ctl status
    load "$URL"
    expect_failure 'Target not found' iscsi-inq "${URL%/*}-other/1"
}

# open-iscsi may never recover from a connection that is accepted and closed before its login.
test_the_portal_opens_only_when_logins_are_answered() {
    local key=(--key-file "$(key_file)")
    start_node n1 127.0.0.1 "a=$(new_disk a)"
    start_reod "${key[@]}"
    make_disks 2
    ctl pool create tank --code mirror:3 "${DISKS[@]}" "reo://127.0.0.1:${NODE_PORT[n1]}/a"
    ctl volume create tank/vol --size 1M
    URL=$(export_url tank/vol)
    stop reod
    kill -STOP "${PIDS[n1]}" # so that opening the pool takes seconds
    start reod reod "${key[@]}" --api "127.0.0.1:${API_PORT[reod]}" --iscsi "127.0.0.1:${ISCSI_PORT[reod]}"
    wait_until_ready reod is_listening "${ISCSI_PORT[reod]}"
    iscsi-readcapacity16 "$URL"
    expect_equal "$(iscsi-ls "${URL%/iqn*}" | grep -c Target:)" 1
}

test_members_are_known_by_label_when_their_paths_move() {
    serve rdp 4
    load --size 4M --fill "$URL"
    stop reod
    mv d0 swap && mv d1 d0 && mv swap d1
    mv d2 renamed
    mkdir away && mv d3 away
    start_reod
    expect_pool tank '.state == "degraded" and .survives == 1'
    load --requests 200 "$URL"
    mv away/d3 returned
    wait_for pool_is tank '.state == "healthy"'
    expect_equal "$(query '[.members[].location | sub(".*/"; "")] | sort | join(" ")' pool show tank)" 'd0 d1 renamed returned'
    ln -s renamed link
    ctl member pull tank link
    expect_pool tank "any(.members[]; .state == \"pulled\" and .location == \"$T/renamed\")"
    load "$URL"
}

test_a_node_keeps_its_disk_even_where_the_gateway_could_open_it() {
    local remote
    make_disks 3
    start_node n1 127.0.0.1 "a=$T/d0"
    remote=reo://127.0.0.1:${NODE_PORT[n1]}/a
    start_reod --key-file "$(key_file)"
    ctl pool create tank --code mirror:3 "$remote" d1 d2
    ctl pool release tank
    ctl pool import tank
    stop n1
    stop reod
    start_reod --key-file "$(key_file)"
    # Finding this one takes a look at the whole directory.
    ctl member pull tank d2
    mv d2 moved
    ctl member insert tank d2
    expect_equal "$(member_field tank "$remote" .state)" absent
    expect_failure . ctl member insert tank "$remote"
    ctl member insert tank d0
    wait_for pool_is tank '.state == "healthy"'
}

test_a_member_without_labels_is_used_only_when_inserted() {
    serve raid5 3
    load --size 4M --fill "$URL"
    stop reod
    rm d1 && truncate -s 256M d1
    start_reod
    wait_for pool_is tank 'any(.problems[]; .text | test("d1 .*has no label"))'
    expect_equal "$(stat -c %b d1)" 0
    mkfs.ext4 -q d1
    expect_failure 'ext4' ctl member insert tank d1
    ctl member insert tank d1 --force
    ctl pool wait tank
    expect_pool tank '.state == "healthy"'
    ctl member pull tank d0
    load "$URL"
}

test_a_damaged_record_hides_no_pool_and_import_mends_it() {
    serve mirror 2
    load --size 1M --fill "$URL"
    stop reod
    echo '{"name": ' >reod/pools/tank.json
    start_reod
    expect_exit 2 ctl status
    expect_match "$SAID" 'tank.json is damaged'
    ctl pool import tank d0 d1
    stop reod
    start_reod
    load "$URL"
}

test_a_pool_stops_while_its_generation_cannot_be_kept_and_then_comes_back() {
    serve mirror 2
    load --size 1M --fill "$URL"
    mkdir reod/pools/tank.json.new
    ctl member pull tank d0 || true
    wait_for pool_is tank '.state == "unavailable" and (.problems[0].text | test("cannot write .*tank.json"))'
    rmdir reod/pools/tank.json.new
    wait_for pool_is tank '.state != "unavailable"'
    load "$URL"
}

test_events_travel_with_the_pool_and_alerts_run_without_a_shell() {
    # shellcheck disable=SC2016
    local odd='$(touch injected); `touch injected`'
    # shellcheck disable=SC2016
    printf '#!/bin/sh\nprintf "%%s|%%s|%%s|%%s\\n" $# "$@" >>%s/alerts\n' "$T" >alert
    chmod +x alert
    start_reod --cache 32M --alert-command ./alert
    make_disks 2
    truncate -s 256M "$odd"
    ctl pool create tank --code raid5 d0 d1 "$odd"
    ctl volume create tank/vol --size 64M
    load --size 16M --fill "$(export_url tank/vol)"
    ctl pool scrub tank --wait
    wait_for grep '^3|job-done|tank|.*scrub' alerts
    ctl pool set tank warn-at=1
    wait_for grep '^3|low-space|tank|' alerts
    ctl member pull tank "$odd"
    wait_for grep -F "3|member-out|tank|$T/$odd" alerts
    [[ ! -e injected ]] || fail 'a shell read the alert'

    ctl pool release tank
    GATEWAY=other start_reod --cache 32M
    GATEWAY=other ctl pool import tank "$T"
    expect_json "$(GATEWAY=other ctl --json event list)" \
        '.items | .[0].text == "imported" and .[-1].text == "created" and any(.kind == "member-out")'
}

test_changes_to_volumes_are_in_the_history_and_refusals_are_not() {
    serve mirror 2
    ctl volume create tank/vol --size 64M --if-absent
    ctl volume set tank/vol sync=standard
    expect_failure sometimes ctl volume set tank/vol sync=sometimes
    ctl snapshot create tank/vol@a
    ctl snapshot clone tank/vol@a tank/copy
    ctl volume rename tank/copy tank/kept
    ctl volume unexport tank/vol
    expect_equal "$(query '.items | reverse | map(.text) | join("; ")' event list)" \
        'created; vol created; vol exported; sync of vol set to standard; copy cloned from vol@a; copy renamed to kept; vol unexported'
}

test_the_event_history_is_bounded() {
    serve mirror 2
    curl -sS --fail -X PATCH -H "Authorization: Bearer $(<reod/token)" -o /dev/null \
        -d '{"settings": {"drills": "on", "scrub-max": "1G", "migrate-max": "1G", "rebuild-max": "1G", "warn-at": "90"}}' \
        "$(<reod/api-url)/v1/pools/tank#[1-210]" >/dev/null
    stop reod
    start_reod
    expect_json "$(ctl --json event list)" '.items | length == 1000 and all(.text != "created")'
}

test_the_cache_is_shared_among_the_pools() {
    local small_writes=(qemu-img bench -f raw -w -s 16k -S 32k -c 2000 -d 32)
    start_reod --cache 32M
    serve raid0 1
    truncate -s 256M other
    ctl pool create second --code raid0 other
    "${small_writes[@]}" "$URL"
    expect_pool tank '.cache_bytes <= 16 * pow(2; 20)'
    ctl pool destroy second --yes
    "${small_writes[@]}" "$URL"
    expect_pool tank '.cache_bytes > 16 * pow(2; 20)'
}

run_tests "$@"
