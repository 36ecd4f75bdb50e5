#!/bin/bash
# Links that fail or crawl. A socket that its client has closed goes on sending what it holds.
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

test_nbd_writes_given_up_while_the_link_was_down_never_land() {
    late_writes down
}

test_nbd_writes_given_up_in_a_brief_outage_never_land() {
    late_writes brief
}

test_nbd_writes_given_up_on_a_slow_link_never_land() {
    late_writes slow
}

sockets_of() {
    ss -Htn "sport = :$1"
}

has_unsent_bytes() {
    (($(sockets_of "$1" | awk '{ print $3 }') >= 512))
}

is_gone() {
    [[ -z $(sockets_of "$1") ]]
}

take_commands() {
    exec qemu-io -f raw "$URL" <>commands
}

# libiscsi neither resets a connection that it gives up, nor keeps its ISID, which would end the old session.
test_iscsi_writes_given_up_while_the_link_was_down_never_land() {
    local port
    ip link set lo up
    serve mirror 2
    mkfifo commands
    start quitter take_commands
    echo 'read 0 512' >commands
    wait_until_ready quitter grep -q 'read 512/512' quitter.log
    port=$(ss -Htn state established "dport = :${ISCSI_PORT[reod]}" | sed -E 's/[^:]*:([0-9]+).*/\1/')
    nft "add table ip cut; add chain ip cut input { type filter hook input priority 0; }
        add rule ip cut input tcp sport $port drop; add rule ip cut input tcp dport $port drop"
    echo 'write -P 65 0 512' >commands
    wait_for has_unsent_bytes "$port"
    crash quitter
    qemu-io -f raw -c 'write -P 66 0 512' "$URL" >/dev/null
    sleep 5 # the least that an initiator waits before it leaves a path
    nft delete table ip cut
    wait_for is_gone "$port"
    qemu-io -f raw -c 'read -P 66 0 512' "$URL" >&2
}

run_tests "$@"
