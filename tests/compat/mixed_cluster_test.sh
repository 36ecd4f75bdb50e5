#!/bin/bash
# A cluster with gateways of this release and of the last.
# shellcheck source=tests/cluster/lib.sh
source "$(dirname "$0")/../cluster/lib.sh"
# shellcheck source=tests/compat/lib.sh
source "$ROOT/tests/compat/lib.sh"
need_released_programs

# The last release's g1 and g2, with the pool "tank" at g1.
released_cluster_up() {
    released cluster_up
    load --size 4M --fill "${PATH_TO[g1]}"
}

# restart_as_current GATEWAY, restart_as_released GATEWAY
restart_as_current() {
    stop "$1"
    gateway_up "$1"
    wait_for cluster_is "$1" .quorum
}

restart_as_released() {
    stop "$1"
    released gateway_up "$1"
    wait_for cluster_is "$1" .quorum
}

# expect_refusal ASKED EXTENDED_REGEX
expect_refusal() {
    expect_failure "$2" on "$1" ctl pool upgrade tank --yes
    on "$1" expect_pool tank '(.features // []) == []'
}

# gateway_is ASKED NAME JQ_CONDITION
gateway_is() {
    cluster_is "$1" ".gateways[] | select(.name == \"$2\") | $3"
}

# Prints the record of a gateway or a pool: etcd_value roster/g1
etcd_value() {
    curl -sSf "$ETCD/v3/kv/range" -d "{\"key\": \"$(printf '/reo/%s' "$1" | base64)\"}" | jq -r '.kvs[0].value | @base64d'
}

roster_has_features() {
    [[ $(etcd_value "roster/$1" | jq -c '.features // []') == "$2" ]]
}

test_a_rolling_upgrade_under_load() {
    released_cluster_up
    start_load --rate 200 --path-timeout 2 "${PATH_TO[g1]}" "${PATH_TO[g2]}"
    restart_as_current g2
    owner_is g1
    expect_refusal g2 'gateway g1 is too old for keyed-checksums'

    # Until the upgrade, the pool passes back and forth between the releases.
    on g2 ctl gateway drain g1
    wait_for owner_is g2
    wait_for_load 50
    expect_refusal g2 'gateway g1 is too old'
    on g2 ctl member pull tank "${MEMBERS[0]}"
    on g2 ctl member insert tank "${MEMBERS[0]}"
    expect_json "$(etcd_value pools/tank)" '.version == 1 and .gateway == "g2"'
    on g2 ctl gateway resume g1
    on g2 ctl gateway drain g2
    wait_for owner_is g1
    wait_for_load 50

    on g2 ctl gateway resume g2
    on g2 ctl gateway drain g1
    restart_as_current g1
    on g1 ctl gateway resume g1
    wait_for owner_is g2
    on g1 upgrade_tank
    expect_json "$(etcd_value pools/tank)" ".version == 2 and .features == $ALL_FEATURES"
    stop g2
    wait_for owner_is g1
    wait_for_load 50
    stop_load
    on g1 expect_clean_scrub
}

# note SESSION COMMAND EXTENDED_REGEX: checks the answer, and adds it to the file "answers".
note() {
    answers "$@"
    tail -n 1 "$T/$1.log" >>answers
}

# reserve_out ACTION TYPE KEY ACTION_KEY
reserve_out() {
    printf '5f%02x%02x00000000001800 out %016x%016x0000000000000000' "$@"
}

# copy_block NAA FROM TO
copy_block() {
    printf '83000000000000000000%08x0000 out 05000020000000000000001c00000000' 76
    printf 'e400000001030010%s0000000000000000' "$1"
    printf '020000180000000000000001%016x%016x' "$2" "$3"
}

note_data_commands() {
    local naa
    note a '93000000000000000000000008000000 fill 512 00' "$GOOD"
    note a '2a080000000100000200 fill 1024 a1b2' "$GOOD"
    note a '2a000000000300000200 fill 512 0f' '^00 000000 \+512'
    note a '8b000000000000000003000000010000 fill 512 a0' "$GOOD"
    note a '89000000000000000003000000010000 fill 1024 af' "$GOOD"
    note a '89000000000000000003000000010000 fill 1024 00' '^02 0e1d00'
    note a '2f020000000100000200 fill 1024 a1b2' "$GOOD"
    note a '41000000001000000800 fill 512 77' "$GOOD"
    note a "42000000000000001800 out $(printf '0016001000000000%016x%08x00000000' 20 2)" "$GOOD"
    note a '35000000000000000000' "$GOOD"
    note a '12018300ff00 in 255' "$GOOD"
    naa=$(tail -n 1 answers | cut -d' ' -f4 | cut -c17-48)
    note a "$(copy_block "$naa" 1 5)" "$GOOD"
    note a '840005000000000000000000000c0000 in 12' ' 000000080100010000000200$'
    note b '28000000000000001800 in 12288' '(af){512}(00){512}(a1b2){256}(00)+(77){2048}(00){1024}(77){1024}$'
    note b '9e120000000000000000000000280000 in 40' "$GOOD"
    note b '28000fffffff00000100 in 512' '^02 052100'
    note b '28200000000000000100 in 512' '^02 052400'
    note b 'c0000000000000000000000000000000' '^02 052000'
}

note_shared_state() {
    note a '12000000ff00 in 255' "$GOOD"
    note a '9e100000000000000000000000200000 in 32' "$GOOD"
    note a 'a30a00000000000001000000 in 256' "$GOOD"
    note a '151000001000 out 000000000a0a021008000000ffff0000' "$GOOD"
    note b '030000001200 in 18' ' 700006000000000a000000002a01'
    note b '1a003f00ff00 in 255' "$GOOD"
    note b '2a000000000000000100 fill 512 00' '^02 072700'
    note b '151000001000 out 000000000a0a021000000000ffff0000' "$GOOD"
    note a "$READY" '^02 062a01'
    note a "$(reserve_out 0 0 0 1)" "$GOOD"
    note b "$(reserve_out 0 0 0 2)" "$GOOD"
    note a "$(reserve_out 1 3 1 0)" "$GOOD"
    note b "$READ_BLOCK" "$CONFLICT"
    note b "$(reserve_out 5 1 2 1)" "$GOOD"
    note a "$READY" '^02 062a05'
    answers a '5e010000000000001800 in 24' '0000001000000000000000020000000000010000$' # after a generation
    note b "$(reserve_out 3 0 2 0)" "$GOOD"
    note a 160000000000 "$GOOD"
    note b "$READ_BLOCK" "$CONFLICT"
}

# Sends every kind of command through g2 to g1, and leaves the answers in that file.
note_forwarded_answers() {
    wait_for owner_is g1
    wait_for owner_is g1 g2
    wait_for_lun "${PATH_TO[g2]}"
    log_in a "${PATH_TO[g2]}" "$ALICE"
    log_in b "${PATH_TO[g2]}" "$BOB"
    note_data_commands
    note_shared_state
    crash a # the owner hears of that, and ends its reservation
    wait_for answers b "$READ_BLOCK" "$GOOD"
    crash b
    log_in c "${PATH_TO[g1]}" "$BOB"
    timeout 60 iscsi-test-cu --dataloss --test ALL.Reserve6.LUNReset "${PATH_TO[g2]}" >/dev/null # and of a reset
    wait_for answers c "$READY" '^02 062903'
    crash c
    mv answers "$1"
}

test_forwarded_commands_are_answered_alike_by_each_pair_of_releases() {
    released_cluster_up
    on g1 ctl gateway drain g2
    note_forwarded_answers old_to_old
    restart_as_current g2
    note_forwarded_answers new_to_old
    restart_as_current g1
    note_forwarded_answers new_to_new
    restart_as_released g2
    note_forwarded_answers old_to_new
    diff old_to_old new_to_old
    diff old_to_old new_to_new
    diff old_to_old old_to_new
}

test_a_gateway_that_is_down_counts_as_it_was_last_seen() {
    released_cluster_up
    stop g2
    restart_as_current g1
    wait_for owner_is g1
    expect_refusal g1 'gateway g2 is down, and was too old'

    # It joins with this release, and is downgraded again.
    gateway_up g2
    wait_for roster_has_features g2 "$KNOWN_FEATURES"
    restart_as_released g2
    expect_refusal g1 'gateway g2 is too old'
    wait_for roster_has_features g2 '[]'
    stop g2
    expect_refusal g1 'Next: .* reoctl gateway drain g2$'
    on g1 ctl gateway drain g2

    # One that is down and has this release is not in the way.
    gateway_up g3
    wait_for gateway_is g1 g3 ".features == $KNOWN_FEATURES"
    stop g3
    wait_for gateway_is g1 g3 ".state == \"down\" and .features == $KNOWN_FEATURES"
    on g1 upgrade_tank
    load "${PATH_TO[g1]}"
}

test_an_old_gateway_never_keeps_a_pool_with_features() {
    cluster_up
    load --size 4M --fill "${PATH_TO[g1]}"
    restart_as_released g2
    wait_for gateway_is g1 g2 '.state == "up"'
    expect_match "$(on g1 ctl status || true)" 'Gateway g2 is too old to take over pool tank'
    expect_failure 'no other gateway is there to take pool tank' on g1 ctl gateway drain g1
    expect_match "$(on g1 ctl pool upgrade tank --yes)" 'has every feature'
    wait_for_lun "${PATH_TO[g2]}"
    load --requests 50 "${PATH_TO[g2]}"

    # Alone, it can only say why. It hands the pool to the first gateway that can serve it.
    stop g1
    wait_for on g2 pool_is tank '.owner == "g2" and any(.problems[]; .text | test("newer version"))'
    gateway_up g1
    wait_for owner_is g1

    # It would not hand it to a drained one, which therefore takes it.
    stop g1
    wait_for on g2 pool_is tank '.owner == "g2"'
    on g2 ctl gateway drain g1
    gateway_up g1
    wait_for owner_is g1
    wait_for_lun "${PATH_TO[g1]}"
    load "${PATH_TO[g1]}"
}

run_tests "$@"
