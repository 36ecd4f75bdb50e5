#!/bin/bash
# Certificates change while reod runs.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

# self_sign NAME: NAME/ca-cert.pem and NAME/key.pem.
self_sign() {
    mkdir "$1"
    openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj "/CN=$1" -days 2 \
        -addext subjectAltName=IP:127.0.0.1 -keyout "$1/key.pem" -out "$1/ca-cert.pem" 2>/dev/null
}

# api_shows NAME, nbd_shows NAME
api_shows() {
    reoctl --api "$(<reod/api-url)" --token-file reod/token --ca-file "$1/ca-cert.pem" pool list
}

nbd_shows() {
    nbdinfo --size "${NBD/nbd:/nbds:}?tls-certificates=$T/$1"
}

warns_of() {
    [[ $(ctl status) =~ $1 ]]
}

keep_asking() {
    trap 'exit 0' TERM
    while ctl pool list >/dev/null; do sleep 0.02; done
    return 1
}

test_a_new_pair_is_taken_up_and_a_bad_one_is_not() {
    self_sign first
    self_sign second
    cp first/*.pem .
    nbd_option
    start_reod --cache 32M "$NBD_OPTION" --tls-cert ca-cert.pem --tls-key key.pem
    serve raid0 1 4M
    ctl volume create tank/more --size 1M
    NBD=$(nbd_url tank/more)
    start_load --rate 200 "$URL"
    start asking keep_asking
    start writing /usr/bin/python3 -m nbd -c 'h.set_uri_allow_local_file(True)' \
        -c "h.connect_uri('${NBD/nbd:/nbds:}?tls-certificates=$T/first')" -c '
import os, time
while not os.path.exists("enough"):
    data = os.urandom(4096)
    h.pwrite(data, 0)
    assert h.pread(4096, 0) == data
    open("connected", "w").close()
    time.sleep(0.01)'
    wait_until_ready writing test -e connected

    cp second/ca-cert.pem .
    kill -HUP "${PIDS[reod]}"
    wait_for warns_of 'the API keeps its old certificate: cannot use key.pem'
    warns_of 'NBD keeps its old certificate'
    api_shows first
    nbd_shows first

    cp second/key.pem .
    wait_for ctl status
    api_shows second
    nbd_shows second
    expect_failure 'certificate' api_shows first
    expect_failure 'certificate|handshake' nbd_shows first
    [[ $(<reod/api-pin) != *';'* ]] || fail 'the old key is still pinned'

    touch enough
    finish writing
    stop asking
    stop_load
    expect_json "$(<load.json)" '.errors == 0 and .reconnects == 0'
}

run_tests "$@"
