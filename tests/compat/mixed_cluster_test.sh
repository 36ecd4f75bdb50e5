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

test_a_gateway_that_is_down_counts_as_it_was_last_seen() {
    released_cluster_up
    stop g2
    restart_as_current g1
    wait_for owner_is g1
    expect_refusal g1 'gateway g2 is down, and was too old'

    # It joins with this release, and is downgraded again.
    gateway_up g2
    wait_for roster_has_features g2 "$ALL_FEATURES"
    restart_as_released g2
    expect_refusal g1 'gateway g2 is too old'
    wait_for roster_has_features g2 '[]'
    stop g2
    expect_refusal g1 'Next: .* reoctl gateway drain g2$'
    on g1 ctl gateway drain g2

    # One that is down and has this release is not in the way.
    gateway_up g3
    wait_for gateway_is g1 g3 ".features == $ALL_FEATURES"
    stop g3
    wait_for gateway_is g1 g3 ".state == \"down\" and .features == $ALL_FEATURES"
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
