#!/bin/bash
# Replication by itself, between two gateways with TLS.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=tests/e2e/api.sh
source "$ROOT/tests/e2e/api.sh"
# shellcheck source=tests/e2e/sites.sh
source "$ROOT/tests/e2e/sites.sh"

KEPT=()

run_now() {
    ctl replication run "${1:-tank/vol}" --wait
}

# Holds the snapshot that has just arrived on both sides, for expect_all_exact.
keep_newest() {
    local name volume
    name=$(newest_of tank/vol)
    for volume in vol log; do
        ctl snapshot hold "tank/$volume@$name" test
        other ctl snapshot hold "vault/$volume@$name" test
    done
    KEPT+=("$name")
}

expect_all_exact() {
    local name volume
    for name in "${KEPT[@]}"; do
        for volume in vol log; do
            expect_same "$(export_url "tank/$volume@$name")" "$(other export_url "vault/$volume@$name")"
        done
    done
}

kill_sender() {
    crash reod
    start_site
}

kill_receiver() {
    crash other
    other start_site
}

cut_link() {
    crash link
    wait_for replication_is '.error != null'
    link_up "${API_PORT[other]}"
}

# break_stream COMMAND: after `allow 11`, when tank/log has gone whole but does not show yet, and 10 MiB of tank/vol's 16 have.
break_stream() {
    local before=$(($(<budget) - (11 << 20)))
    wait_for link_stands_still
    expect_json "$(other ctl --json receipt list vault)" '[.receipts[] | .offset == .size_bytes] == [true, false]'
    expect_json "$(other ctl --json volume list)" "all(.items[]; .snapshots == ${#KEPT[@]})"
    "$1"
    allow_all
    wait_for has_arrived
    replication_is ".name == \"log\" or .resumed_offset >= $((4 << 20))"
    # Starting over would take 10 MiB more than the 17 that there are.
    (($(carried) - before < 23 << 20)) || fail "$(($(carried) - before)) bytes were sent after $1"
    keep_newest
}

test_copies_outlast_every_break_and_return_after_a_disaster() {
    local log_url far saved breakage before
    two_sites 16M
    ctl volume create tank/log --size 1M
    log_url=$(export_url tank/log)
    LOAD=log start_load --fill --rate 100 "$log_url"
    start_load --rate 200 "$URL"
    allow 11
    ctl replication create tank/log tank/vol --to far:vault --every 1h
    break_stream kill_sender
    for breakage in kill_receiver cut_link; do
        stop_load
        rm load.state
        start_load --fill --seed $((${#KEPT[@]} + 1)) --rate 200 "$URL"
        allow 11
        ctl replication run tank/vol
        break_stream "$breakage"
    done
    stop_load
    LOAD=log stop_load
    run_now
    keep_newest
    cp load.state far.state

    # The disaster takes the sender in mid-stream, with writes that have not arrived.
    load --requests 300 "$URL"
    allow 0
    ctl replication run tank/vol
    crash reod
    crash link
    other ctl volume promote vault/vol
    other ctl volume promote vault/log
    far=$(other export_url vault/vol)
    LOAD=far load --requests 50 "$far"

    allow_all
    link_up "${API_PORT[other]}"
    start_site
    expect_failure 'is writable: it was promoted' run_now
    ctl token create far --role receive >far.token
    other add_remote near far.token "${API_PORT[reod]}"
    reverse() { other ctl replication create vault/log vault/vol --to near:tank --every 1h; }
    expect_failure 'replication accept tank/log --token far' reverse
    ctl replication accept tank/log tank/vol --token far
    expect_equal "$(query '.replications | length' replication list)" 0
    reverse
    other wait_for has_arrived
    other replication_is ".last_sent_bytes < $((12 << 20))"
    keep_newest
    LOAD=far load "$URL"
    saved=$(snapshots_of tank/vol | grep -o 'before-receive[^ ]*')
    load "$(export_url "tank/vol@$saved")"

    # And back to the first direction.
    ctl volume promote tank/vol
    ctl volume promote tank/log
    LOAD=far load --requests 50 "$URL"
    other ctl replication accept vault/log vault/vol --token near
    before=$(carried)
    ctl replication create tank/log tank/vol --to far:vault --every 1h
    wait_for has_arrived
    (($(carried) - before < 12 << 20)) || fail 'the return took a whole copy'
    keep_newest
    LOAD=far load "$far"
    expect_all_exact
    ctl snapshot list tank/vol | grep -q "$saved"
}

test_each_side_keeps_its_own_and_renames_change_nothing() {
    local first base
    two_sites 1M
    ctl volume create tank/log --size 1M
    ctl volume set tank/vol snapshot-keep=1s:1
    ctl replication create tank/vol tank/log --to far:vault --every 1s --keep 1s:2
    wait_for replication_is '.delivered >= 1'
    first=$(other query '.items[0].name' snapshot list vault/vol)
    other ctl snapshot create vault/vol@mine
    wait_for replication_is ".delivered >= $(query '.replications[0].delivered + 3' replication list)"
    ctl replication set tank/vol --every 1h
    run_now
    expect_match "$(other snapshots_of vault/vol)" '^mine( repl-[^ ]+){2,3}$'
    expect_equal "$(other snapshots_of vault/vol)" "mine $(other snapshots_of vault/log)"
    expect_failure 'no snapshot' other ctl volume show "vault/$first"
    base=$(newest_of tank/log)
    expect_equal "$(snapshots_of tank/log)" "$base"
    expect_failure 'has the hold replication' ctl snapshot delete "tank/vol@$base" --yes
    expect_failure 'has the hold replica' other ctl snapshot delete "vault/vol@$base" --yes

    # An instant that someone holds stays on the whole group.
    other ctl snapshot hold "vault/log@$base" audit
    ctl replication set tank/vol --keep ''
    ctl volume rename tank/vol tank/db
    ctl pool rename tank pond
    other ctl volume rename vault/vol vault/copy
    other ctl pool rename vault safe
    load --requests 2 --writes 100 "$URL"
    run_now pond/db
    expect_equal "$(other snapshots_of safe/copy)" "mine $base $(newest_of pond/log)"
    expect_equal "$(query '.replications[0] | "\(.volume) \(.to) \(.replica)"' replication list)" 'pond/db far:safe copy'
    replication_is ".last_sent_bytes < $((1 << 20))"
    load "$(other export_url safe/copy)"

    ctl replication delete pond/log
    run_now pond/db
    expect_equal "$(query '[.items[].holds[]] | length' snapshot list pond/log)" 0
    [[ $(other newest_of safe/log) != $(other newest_of safe/copy) ]] || fail 'pond/log is still replicated'
}

test_the_limit_binds_and_can_be_lifted() {
    local began
    two_sites 2M
    ctl volume resize tank/vol --size 100T # small pieces must not cut up the empty part
    began=${EPOCHREALTIME/./}
    ctl replication create tank/vol --to far:vault --every 1h --bandwidth 1800K
    wait_for has_arrived
    ((${EPOCHREALTIME/./} - began >= 1000000)) || fail '2 MiB took less than a second'

    # At this rate it would take two minutes, which is longer than wait_for waits.
    ctl replication set tank/vol --bandwidth 16K
    load --fill "$URL"
    ctl replication run tank/vol
    wait_for replication_is '.offset > 0'
    replication_is ".state == \"sending\" and .offset < $((1 << 20))"
    ctl replication set tank/vol --bandwidth 0
    wait_for has_arrived

    # A replica can be sent onwards, and a link that stands still holds up neither a stop nor a deletion.
    other add_remote self other/token "${API_PORT[other]}"
    expect_failure 'its own replica' other ctl replication create vault/vol --to self:vault --every 1h
    other ctl replication create vault/vol --to self:vault --as third --every 1h
    other run_now vault/vol
    load "$(other export_url vault/third)"
    allow 0
    ctl replication run tank/vol
    PATIENCE=30 stop reod
    start_site
    replication_is '.state != "idle"'
    timeout 30 reoctl replication delete tank/vol
}

test_what_cannot_work_is_refused_with_the_next_step() {
    local good=(--remote-token-file near.token --remote-ca-file cert.pem) url
    two_sites 1M
    url=https://127.0.0.1:${API_PORT[other]}
    make_certificate wrong-
    echo 0123456789abcdef >wrong.token
    expect_failure 'remote-ca-file' ctl remote add x --url "$url" --remote-token-file near.token
    expect_failure 'remote-ca-file' ctl remote add x --url "$url" --remote-token-file near.token --remote-ca-file wrong-cert.pem
    expect_failure 'certificate' ctl remote add x --url "${url/127.0.0.1/localhost}" "${good[@]}"
    expect_failure 'private key' ctl remote add x --url "$url" --remote-token-file near.token --remote-ca-file key.pem
    expect_failure 'missing or wrong' ctl remote add x --url "$url" --remote-token-file wrong.token --remote-ca-file cert.pem
    expect_failure 'one word' ctl remote add x --url "$url" --remote-token-file cert.pem
    # With --force nothing is asked of the URL, even if the check were broken.
    expect_failure 'needs https' ctl remote add x --url http://far.invalid "${good[@]}" --force
    expect_failure 'without a user' ctl remote add x --url "https://a:b@${url#https://}" "${good[@]}" --force
    expect_failure 'already exists' ctl remote add far --url "$url" "${good[@]}"

    create() { ctl replication create "$@" --every 1h; }
    expect_failure 'REMOTE:POOL' create tank/vol --to far
    expect_failure 'no remote "x"' create tank/vol --to x:vault
    expect_failure 'has no pool "none"' create tank/vol --to far:none
    expect_failure 'named twice' create tank/vol tank/vol --to far:vault
    expect_failure 'PERIOD:COUNT' create tank/vol --to far:vault --keep 5
    expect_failure 'at least 16K' create tank/vol --to far:vault --bandwidth 1
    expect_failure 'from 1s' ctl replication create tank/vol --to far:vault --every 0
    expect_failure 'is not replicated' run_now
    expect_equal "$(reoctl complete replication create --to f)" far:
    create tank/vol --to far:vault
    create tank/vol --to far:vault --if-absent
    expect_failure 'is replicated to far:vault' create tank/vol --to far:vault --as second
    expect_failure 'replication delete tank/vol' ctl remote remove far
    run_now
    expect_failure 'replication delete tank/vol' ctl volume delete tank/vol --yes --recursive
    expect_match "$(ctl status)" 'replication lag [0-9]+s'

    other ctl token revoke near
    expect_failure 'if it was revoked' run_now
    expect_exit 1 ctl status
    expect_match "$SAID" 'The replication of tank/vol fails, and is [0-9]+s behind'
    expect_match "$(curl -sS --cacert cert.pem -H "Authorization: Bearer $(<reod/token)" "$(<reod/api-url)/metrics")" \
        '^reo_problems\{pool="tank",kind="replication-failed",severity="warning"\} 1$'
    other ctl token create near --role receive >near.token
    ctl remote add far --url "$url" "${good[@]}" --force
    run_now
    ctl status
    expect_equal "$(query '[.items[].kind | select(startswith("repl"))] | join(" ")' event list)" 'replication-back replication-failed'

    local base
    base=$(newest_of tank/vol)
    other ctl snapshot release "vault/vol@$base" replica
    other ctl snapshot delete "vault/vol@$base" --yes
    expect_failure 'no snapshot in common' run_now
    other ctl volume delete vault/vol --yes --recursive
    run_now
    load "$(other export_url vault/vol)"

    ctl pool release tank
    ctl pool import tank "$T" --read-only
    replication_is '.state == "paused"'
    expect_failure 'read-only' run_now
    ctl pool release tank
    ctl pool import tank "$T"
    run_now
    ctl replication delete tank/vol
    ctl volume delete tank/vol --yes --recursive
    other ctl volume delete vault/vol --yes --recursive

    { ctl --json remote list && ctl --json event list; } >listings
    expect_equal "$(grep -lF -f near.token listings ./*.log d0 d1 d2 || true)" ''
    ctl remote remove far
}

test_a_full_far_pool_keeps_its_last_copy_until_there_is_room() {
    two_sites 16M
    ctl replication create tank/vol --to far:vault --every 1h
    wait_for has_arrived
    cp load.state first.state
    other ctl volume create vault/filler --size 1G
    qemu-io -f raw -c 'write 0 184M' "$(other export_url vault/filler)"
    rm load.state
    load --fill --seed 2 "$URL"
    expect_failure 'pool vault has no room' run_now
    LOAD=first load "$(other export_url vault/vol)"
    other ctl volume delete vault/filler --yes
    other ctl pool wait vault
    run_now
    load "$(other export_url vault/vol)"
}

# The pools "tank" and "vault" of one gateway, which is its own remote "self". Neither has redundancy.
one_site() {
    serve raid0 1 1M
    ctl pool create vault --code raid0 "$(new_disk far0)"
    ctl remote add self --url "$(<reod/api-url)" --remote-token-file reod/token
    qemu-io -f raw -c 'write -P 0x5a 0 4k' "$URL"
}

# lose_first_page MEMBER POOL: the one that one_site wrote.
lose_first_page() {
    stop reod
    spoil_pages_of_z "$1"
    start_small_reod
    ctl pool scrub "$2" --wait || true
    expect_json "$(ctl --json pool errors "$2")" '.items | length > 0'
}

test_a_run_leaves_a_snapshot_with_lost_data_behind() {
    one_site
    lose_first_page d0 tank
    ctl replication create tank/vol --to self:vault --every 1h
    wait_for replication_is '.error // "" | contains("lost data")'
    qemu-io -f raw -c 'write -P 1 0 4k' "$URL"
    ctl replication run tank/vol
    wait_for has_arrived
    expect_same "$URL" "$(export_url vault/vol)"
    expect_equal "$(snapshots_of tank/vol)" "$(snapshots_of vault/vol)"
}

test_a_stream_that_is_refused_at_its_end_stays_failed() {
    local first
    one_site
    ctl replication create tank/vol --to self:vault --every 1h
    wait_for has_arrived
    lose_first_page far0 vault
    qemu-io -f raw -c 'write -P 1 64k 256k' "$URL"
    ctl replication set tank/vol --bandwidth 512K
    expect_failure 'pool vault has lost data' run_now
    first=$(query '.replications[0].sent_bytes' replication list)
    while ! replication_is ".sent_bytes >= 2 * $first" >/dev/null; do
        replication_is '.state == "failed"'
    done
}

test_a_second_sender_cannot_take_the_name_of_a_first_copy_on_its_way() {
    one_site
    load --fill "$URL"
    ctl volume create tank/log --size 1M
    ctl replication create tank/vol --to self:vault --every 1h --bandwidth 16K
    wait_for replication_is '.offset > 0'
    expect_failure 'another volume is on its way' ctl replication create tank/log --to self:vault --as vol --every 1h
    restart_reod
    ctl replication set tank/vol --bandwidth 0
    wait_for has_arrived
    load "$(export_url vault/vol)"
}

test_an_instant_that_is_exported_stays_on_the_whole_group() {
    local first
    one_site
    ctl volume create tank/log --size 1M
    ctl replication create tank/vol tank/log --to self:vault --every 1h
    wait_for has_arrived
    first=$(newest_of vault/vol)
    export_url "vault/vol@$first"
    run_now
    expect_equal "$(snapshots_of vault/log)" "$first $(newest_of tank/log)"
    ctl volume unexport "vault/vol@$first"
    run_now
    expect_equal "$(snapshots_of vault/vol) $(snapshots_of vault/log)" "$(newest_of tank/vol) $(newest_of tank/log)"
}

test_a_group_that_is_ended_volume_by_volume_stays_at_one_instant() {
    one_site
    ctl volume create tank/log --size 1M
    ctl replication create tank/log tank/vol --to self:vault --every 1h
    wait_for has_arrived
    load --fill "$URL"
    ctl replication set tank/vol --bandwidth 16K
    ctl replication run tank/vol
    wait_for replication_is '.offset > 0'
    ctl replication delete tank/vol
    ctl pool scrub vault --wait # as an operator takes a moment
    ctl replication delete tank/log
    expect_equal "$(snapshots_of vault/log)" "$(snapshots_of vault/vol)"
}

test_nobody_is_given_a_hold_that_replication_would_release() {
    local tag
    serve raid0 1 1M
    ctl snapshot create tank/vol@base
    for tag in replica replication; do
        expect_failure 'another tag' ctl snapshot hold tank/vol@base "$tag"
    done
}

run_tests "$@"
