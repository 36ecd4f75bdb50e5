#!/bin/bash
# Volumes that share a pool: their room, their load and their limits.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=tests/e2e/api.sh
source "$(dirname "$0")/api.sh"

BUSY_HOST=iqn.2026-01.org.reo:busy

# top_shows JQ_CONDITION: of the items by "KIND NAME".
top_shows() {
    ctl --json top --once | jq -e "INDEX(.items[]; \"\(.kind) \(.name)\") | $1"
}

test_top_the_api_and_the_metrics_name_the_busy_volume_initiator_and_members() {
    serve raid5 3 8M
    ctl volume create tank/idle --size 1M >/dev/null
    export_url tank/idle >/dev/null
    start_load --initiator "$BUSY_HOST" "$URL"
    wait_for top_shows "(.[\"volume vol\"] | .read_iops > 0 and .write_iops > 0 and .write_bytes_per_second > 0 and
            .write_latency_ns > 0 and .queue_depth > 0) and .[\"member $T/d0\"].write_iops > 0 and
        .[\"volume idle\"].write_iops == 0 and .[\"initiator $BUSY_HOST\"].write_iops == .[\"volume vol\"].write_iops and
        .[\"pool tank\"].write_iops == .[\"volume vol\"].write_iops"
    expect_match "$(ctl top --once | xargs)" "^VOLUME .*QUEUE vol tank .* idle tank .*INITIATOR .* $BUSY_HOST .*MEMBER .*/d[012] "
    expect_equal "$(grep -m2 -c ^VOLUME < <(ctl top tank))" 2

    TOKEN=token-read-only api 200 GET '/v1/load?busy=true'
    expect_json "$REPLY" 'any(.items[]; .name == "vol") and all(.items[]; .name != "idle")'
    api 200 GET "/v1/pools/tank/load?kind=initiator&name=$BUSY_HOST&span=day"
    expect_json "$REPLY" '.step_seconds == 300 and any(.points[]; .write_iops > 0)'
    refused 400 invalid 'no span "year"' GET '/v1/pools/tank/load?span=year'
    stop_load

    # Every query of the Grafana dashboard parses, and asks for series that there are.
    local series
    ctl pool scrub tank --wait >/dev/null
    api 200 GET /metrics
    expect_match "$REPLY" "^reo_initiator_writes_total\{pool=\"tank\",initiator=\"$BUSY_HOST\"\} [1-9]"
    while read -r series; do
        expect_match "$REPLY" "^$series\{"
    done < <(grep -o 'reo_[a-z_]*' "$ROOT/deploy/prometheus/grafana.json" | sort -u)
    jq '{groups: [{name: "grafana", rules: [.panels[].targets[].expr | sub("\\$__rate_interval"; "1m"; "g") |
        {record: "panel", expr: .}]}]}' "$ROOT/deploy/prometheus/grafana.json" >rules.yml
    promtool check rules --lint=none rules.yml >/dev/null
}

# A limit only ever slows, so the least time that this takes holds on any machine.
test_a_limit_delays_and_outlasts_a_restart() {
    local began
    serve raid5 3 8M
    expect_failure 'iops-max: "1.5" is not a whole number' ctl volume set tank/vol iops-max=1.5
    expect_failure 'bandwidth-max: 100 bytes a second' ctl volume set tank/vol iops-max=5 bandwidth-max=100
    ctl volume set tank/vol iops-max=200 bandwidth-max=1G label.team=web >/dev/null
    restart_reod
    expect_json "$(ctl --json volume show tank/vol)" \
        '.settings["iops-max"] == "200" and .settings["bandwidth-max"] == "1073741824" and .labels == {team: "web"}'
    began=${EPOCHREALTIME/./}
    load --requests 200 --no-verify "$URL"
    ((${EPOCHREALTIME/./} - began > 800000)) || fail 'the limit did not bind'
    ctl volume set tank/vol iops-max=off >/dev/null
    load "$URL"
    expect_equal "$(query '.settings["iops-max"]' volume show tank/vol)" 0
}

# flood_does LEAST MOST: that many writes, during four of the quiet volume's.
flood_does() {
    local before writes
    before=$(query .export.io.writes volume show tank/vol)
    LOAD=quiet load --requests 4 --depth 1 --writes 100 --size 64K --no-verify "$QUIET"
    writes=$(($(query .export.io.writes volume show tank/vol) - before))
    echo "the flood did $writes writes"
    ((writes >= $1 && writes <= $2))
}

# Every I/O outlasts what a rationed write may take, so the flood is cut down to one write at a time.
test_a_flood_takes_turns_with_a_quiet_volume() {
    local disk
    serve raid5 3 32M
    ctl volume create tank/quiet --size 1M >/dev/null
    QUIET=$(export_url tank/quiet)
    ctl pool set tank drills=on fair-share=off >/dev/null
    for disk in "${DISKS[@]}"; do ctl member fault tank "$disk" delay=60ms >/dev/null; done
    IGNORES_SIGTERM+=(flood)
    start flood reo-bench --yes --seconds 600 --pattern seqwrite --depth 32 "$URL"
    wait_for flood_does 40 1000000
    ctl pool set tank fair-share=on >/dev/null
    wait_for flood_does 1 8
}

overflow() {
    qemu-io -f raw -c 'write -P 1 0 256M' -c 'write -P 1 256M 64M' "$URL" >&2
}

test_a_reserved_volume_is_written_in_full_beside_one_that_fills_the_pool() {
    local kept
    serve mirror 2 1G
    expect_failure '[0-9] [MG]iB.*[0-9] MiB' ctl volume create tank/kept --size 1G --reserve
    ctl volume create tank/kept --size 32M --reserve >/dev/null
    expect_pool tank '.reserved_bytes == 32 * 1048576'
    kept=$(export_url tank/kept)
    LOAD=kept load --fill "$kept"
    ctl snapshot create tank/kept@before >/dev/null
    expect_failure 'No space' overflow
    crash reod
    start_small_reod
    expect_failure 'No space' overflow
    LOAD=kept load --fill --requests 500 "$kept"
    expect_failure '[0-9] MiB' ctl snapshot create tank/kept@after
    expect_failure '[0-9] MiB' ctl volume resize tank/kept --size +64M
    ctl volume set tank/kept snapshot-keep=1s:1 >/dev/null
    wait_for pool_is tank 'any(.problems[]; .kind == "snapshot-skipped" and .subject == "kept")'
    ctl volume set tank/kept reserve=off >/dev/null
    wait_for pool_is tank '.reserved_bytes == 0 and all(.problems[]; .kind != "snapshot-skipped")'
}

run_tests "$@"
