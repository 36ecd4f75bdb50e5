#!/bin/bash
# The dashboard of a cluster, over TLS.
# shellcheck source=tests/cluster/lib.sh
source "$(dirname "$0")/../cluster/lib.sh"
# shellcheck source=tests/e2e/sites.sh
source "$ROOT/tests/e2e/sites.sh"
# shellcheck source=tests/e2e/web.sh
source "$ROOT/tests/e2e/web.sh"

# Its time is the browser's, and the cluster tests take the same routes through sanitized gateways.
[[ -n ${SANITIZE:-} ]] || test_work_through_a_gateway_that_does_not_own_the_pool() {
    empty_cluster_up tls_gateway_up
    GATEWAY=g1
    open_page https
    sign_in "$(cat g1/token)"

    press 'Create pool'
    fill name=tank code=rdp "members=$(printf '%s\n' "${MEMBERS[@]}")"
    submit Review
    see 'rdp 4+2' //dialog
    confirm 'Create pool'
    wait_for owner_is g1
    go gateways
    press Drain g1
    confirm Drain
    see tank "//tr[td[1]='g2'][td='up']"
    screenshot gateways
    press Resume g1
    confirm Resume
    wait_for owner_is g2 g1

    live_with_a_volume
    go volumes/tank/copy
    press 'Export over iSCSI'
    confirm Export allow=127.0.0.1
    see 'use multipath'

    ctl token create watcher --role read-only >watcher.token
    sign_out
    sign_in "$(cat watcher.token)"
    go volumes
    see copy "//table[@aria-label='volumes']"
    go gateways
    see tank "//tr[td[1]='g2']"
    expect_it_fits_a_phone
    holds 'document.querySelector("button.change") === null'
    expect_quiet_console
}

run_tests "$@"
