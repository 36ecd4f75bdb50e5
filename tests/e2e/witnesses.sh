# shellcheck shell=bash
# Everything that tells an operator of a problem: status, metrics, Prometheus rules, the alert command and the
# dashboard. For tests that source this after lib.sh.
# shellcheck source=tests/e2e/api.sh
source "$ROOT/tests/e2e/api.sh"
# shellcheck source=tests/e2e/browser.sh
source "$ROOT/tests/e2e/browser.sh"

# Prints an --alert-command that adds "KIND|POOL|TEXT" to $T/alerts.
alert_command() {
    # shellcheck disable=SC2016
    [[ -f $T/alert ]] || printf '#!/bin/sh\necho "$1|$2|$3" >>%s/alerts\n' "$T" >"$T/alert"
    chmod +x "$T/alert"
    echo "$T/alert"
}

open_dashboard() {
    [[ -n ${WEBDRIVER:-} ]] || start_browser
    visit "http://127.0.0.1:${API_PORT[$GATEWAY]}/"
    wait_for page_shows 'API token'
    type_into token "$(cat "$T/$GATEWAY/token-read-only")"
    click "//button[.='Sign in']"
}

# expect_rules_firing SEVERITY 0|1: whether a rule of that severity fires if the last scrape stays as it is.
expect_rules_firing() {
    jq -Rn --arg rules "$ROOT/deploy/prometheus/alerts.yml" --arg severity "$1" --argjson firing "$2" '{
        rule_files: [$rules], evaluation_interval: "5m",
        tests: [{interval: "5m",
            input_series: [inputs | capture("^(?<series>reo_.*}) (?<values>[0-9.]+)$") | .values += "+0x3"],
            promql_expr_test: [{eval_time: "15m",
                expr: "max(ALERTS{alertstate=\"firing\", severity=\"\($severity)\"}) or vector(0)",
                exp_samples: [{labels: "{}", value: $firing}]}]}]}' <<<"$REPLY" >"$T/rules.yml"
    promtool test rules "$T/rules.yml" >"$T/rules.out" 2>&1 || fail "the rules disagree: $(cat "$T/rules.out")"
}

# has_problem KIND
has_problem() {
    { ctl --json status || true; } | jq -e --arg kind "$1" '[.pools[].problems[], .problems[]] | any(.kind == $kind)'
}

# expect_witnesses KIND SEVERITY TEXT_REGEX: each of them tells of this problem. Leaves status in $SAID.
expect_witnesses() {
    wait_for has_problem "$1"
    wait_for grep "^$1|" "$T/alerts"
    api 200 GET /metrics
    expect_match "$REPLY" "^reo_problems\{pool=\"[a-z]*\",kind=\"$1\",severity=\"$2\"\} [1-9]"
    expect_rules_firing "$2" 1
    wait_for page_shows "$3"
    expect_equal "$(evaluate document.title)" "\"Pools · REO: $2\""
    expect_exit "$([[ $2 == critical ]] && echo 2 || echo 1)" ctl status
    expect_match "$SAID" "$3"
}

# expect_outage KIND HEADLINE SERVING TEXT_REGEX: and none of them says that "tank" serves more than that.
expect_outage() {
    local -A phrases=([all]='reads and writes' [partly]='in part' [reads]='reads only' [nothing]=nothing)
    expect_witnesses "$1" critical "$4"
    expect_match "$(head -n 1 <<<"$SAID")" "^tank  $2  serving ${phrases[$3]}"
    expect_match "$REPLY" "^reo_pool_serving\{pool=\"tank\",state=\"$3\"\} 1$"
    expect_match "$REPLY" '^reo_pool_verdict\{pool="tank",state="critical"\} 1$'
    element "//h2/span[.='${2,,}']" >/dev/null
    expect_exit 2 ctl status tank
}

expect_all_clear() {
    wait_for ctl status
    api 200 GET /metrics
    expect_equal "$(grep '^reo_problems.* [1-9]' <<<"$REPLY")" ''
    element "//h2/span[.='healthy']" >/dev/null
    : >"$T/alerts"
}
