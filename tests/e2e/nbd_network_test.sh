#!/bin/bash
# NBD over links that fail or crawl. A socket that its client has closed goes on sending what it holds.
# shellcheck source=tests/e2e/own_network.sh
source "$(dirname "$0")/own_network.sh"
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=tests/e2e/nbd.sh
source "$ROOT/tests/e2e/nbd.sh"

# late_writes LINK: see late_writes.py. The client that stays uses TLS.
late_writes() {
    ip link set lo up mtu 1500
    mkdir pki anonymous
    certify ca
    certify server subjectAltName=IP:127.0.0.1
    cp pki/ca-cert.pem anonymous
    serve_nbd --nbd-tls-cert pki/server-cert.pem --nbd-tls-key pki/server-key.pem
    /usr/bin/python3 "$ROOT/tests/e2e/late_writes.py" "$1" "$NBD" "${NBD/nbd:/nbds:}?tls-certificates=$T/anonymous"
}

test_writes_given_up_while_the_link_was_down_never_land() {
    late_writes down
}

test_writes_given_up_in_a_brief_outage_never_land() {
    late_writes brief
}

test_writes_given_up_on_a_slow_link_never_land() {
    late_writes slow
}

run_tests "$@"
