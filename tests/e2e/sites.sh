# shellcheck shell=bash
# Two sites that replicate, for tests that source this after lib.sh. The gateway "reod" has the pool "tank", and knows
# the gateway "other", which has "vault", as the remote "far". Its token there is called "near".

TLS=(--tls-cert cert.pem --tls-key key.pem)

# make_certificate [PREFIX]
make_certificate() {
    openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout "${1:-}key.pem" -out "${1:-}cert.pem" \
        -subj /CN=reo -addext subjectAltName=IP:127.0.0.1 2>/dev/null
}

start_site() {
    [[ -f cert.pem ]] || make_certificate
    start_reod --cache 32M "${TLS[@]}"
}

# add_remote NAME TOKEN_FILE PORT...
add_remote() {
    local ports=("${@:3}")
    ctl remote add "$1" --remote-token-file "$2" --remote-ca-file cert.pem "${ports[@]/#/--url=https://127.0.0.1:}"
}

# two_sites VOLUME_SIZE: tank/vol, at $URL, is full of data. The link goes through relay.py.
two_sites() {
    start_site
    serve raid5 3 "$1"
    load --fill "$URL"
    other start_site
    other ctl pool create vault --code mirror "$(new_disk far0)" "$(new_disk far1)"
    other ctl token create near --role receive >near.token
    link_up "${API_PORT[other]}"
    add_remote far near.token "$LINK_PORT"
}

# link_up TARGET_PORT
link_up() {
    : "${LINK_PORT:=$(free_port)}"
    start link /usr/bin/python3 "$ROOT/tests/e2e/relay.py" "$LINK_PORT" "$1" "$T/carried" "$T/budget"
    wait_until_ready link is_listening "$LINK_PORT"
}

carried() {
    cat "$T/carried"
}

# allow MIB: the link stands still after that much more.
allow() {
    echo $(($(carried) + ($1 << 20))) >"$T/budget.new"
    mv "$T/budget.new" "$T/budget"
}

allow_all() {
    rm -f "$T/budget"
}

link_stands_still() {
    (($(carried) >= $(<"$T/budget")))
}

# replication_is JQ_CONDITION, of every replicated volume. For wait_for; it prints them when the answer is no.
replication_is() {
    local all
    all=$(ctl --json replication list) || return
    [[ $(jq ".replications | length > 0 and all($1)" <<<"$all") == true ]] || { echo "$all" && return 1; }
}

has_arrived() {
    replication_is '.state == "idle"'
}

# snapshots_of POOL/VOL: their own names, oldest first.
snapshots_of() {
    query '[.items[].name | sub(".*@"; "")] | join(" ")' snapshot list "$1"
}

# newest_of POOL/VOL
newest_of() {
    query '.items[-1].name | sub(".*@"; "")' snapshot list "$1"
}

# expect_same URL URL
expect_same() {
    qemu-img compare -q -f raw -F raw "$1" "$2" || fail "$1 and $2 differ"
}
