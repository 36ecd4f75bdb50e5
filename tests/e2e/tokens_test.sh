#!/bin/bash
# Named tokens: their life, their roles, and their names in events.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=tests/e2e/api.sh
source "$ROOT/tests/e2e/api.sh"

# as TOKEN REOCTL_ARGUMENT...
as() {
    ctl --token-file "reod/$1" "${@:2}"
}

test_a_token_works_until_it_is_revoked_and_events_name_it() {
    start_small_reod
    ctl token create alice --role admin >reod/alice
    as alice token create monitor --role read-only >reod/monitor
    expect_failure 'already exists' ctl token create alice --role admin
    expect_failure 'admin, read-only or receive' ctl token create bob --role root
    expect_failure 'token file' ctl token create token --role admin
    expect_failure 'name' ctl token create ../bob --role admin
    expect_failure 'restart reod' ctl token revoke token
    expect_failure 'no token "bob"' ctl token revoke bob
    expect_equal "$(reoctl complete token revoke a)" alice

    as alice pool create tank --code raid0 "$(new_disk d0)"
    as alice volume create tank/vol --size 1M
    ctl volume rename tank/vol tank/db
    as monitor status
    expect_failure 'read-only token' as monitor volume create tank/more --size 1M
    expect_failure 'read-only token' as monitor token list
    ctl token revoke alice
    expect_failure 'missing or wrong' as alice status

    restart_reod
    expect_failure 'missing or wrong' as alice status
    expect_equal "$(query '.tokens[] | "\(.name) \(.role) \(.created_by)"' token list)" 'monitor read-only alice'
    expect_equal "$(as monitor --json event list | jq -r '[.items[] | select(.token) | "\(.token): \(.text)"] | reverse | join("; ")')" \
        'alice: created, by alice; alice: vol created, by alice; token: vol renamed to db; token: token alice revoked'
    expect_match "$(ctl event list)" 'vol created, by alice'
    ctl --json token list >listing
    expect_equal "$(grep -rlF -D skip -f reod/monitor reod reod.log listing)" reod/monitor

    stop reod
    echo '{' >reod/keyring.json
    start_small_reod
    expect_failure 'missing or wrong' as monitor status
    expect_failure 'mend or delete keyring.json' ctl token create bob --role admin
}

test_a_receive_token_reaches_only_its_own_replicas() {
    local method path receipt requests=() P=/v1/pools/tank
    serve raid0 1 1M
    load --fill "$URL"
    ctl token create near --role receive >reod/near
    ctl token create stranger --role receive >reod/stranger
    api 200 GET /v1/openapi.json
    jq -r '.paths | del(."/healthz") | to_entries[] | .key as $path | .value | to_entries[] |
        "\(.value."x-receive-token") \(.key | ascii_upcase) \($path | gsub("{[a-z]+}"; "x"))"' <<<"$REPLY" >routes
    expect_equal "$(grep ^true routes | grep -Evc ' /v1/(receiver|pools/x/(receive/x|receipts/x.*|replicas/(x/base|finish|prune)))$')" 0
    while read -r _ method path; do
        requests+=(--next -sS -o body -w '%{http_code}\n' --oauth2-bearer "$(<reod/near)" -X "$method" "$(<reod/api-url)$path")
    done < <(grep ^false routes)
    expect_equal "$(curl "${requests[@]:1}" | uniq -c | xargs)" "$(grep -c ^false routes) 403"
    TOKEN=near refused 404 not_found 'no pool' POST /v1/pools/tanks/receive/own
    [[ $REPLY != *'tank?'* ]] || fail "a pool's name has leaked: $REPLY"

    local old=repl-20260101-000000-00000001 new=repl-20260101-000001-00000002
    ctl snapshot create "tank/vol@$old"
    ctl snapshot create "tank/vol@$new"
    ctl snapshot create tank/vol@last
    ctl snapshot send "tank/vol@$old" --output whole
    ctl snapshot send "tank/vol@$new" --from "tank/vol@$old" --output changes
    ctl snapshot send tank/vol@last --from "tank/vol@$new" --output last
    as near snapshot receive tank/own --input whole
    expect_failure 'not a replica that this token made' as stranger snapshot receive tank/own --input changes
    as near snapshot receive tank/own --input changes
    TOKEN=stranger refused 403 forbidden 'not a replica' POST $P/replicas/prune '{"volumes": ["own"]}'
    TOKEN=stranger refused 403 forbidden 'not a replica' POST $P/replicas/own/base '{"identities": []}'
    TOKEN=near refused 403 forbidden 'is writable' POST $P/replicas/prune '{"volumes": ["vol"]}'

    head -c "$(od -An -tu4 -j8 -N4 whole)" whole >start
    TOKEN=near api 200 POST $P/receive/second @start
    receipt=$(jq .id <<<"$REPLY")
    TOKEN=stranger refused 409 busy 'another token' POST $P/receive/second @start
    TOKEN=stranger refused 403 forbidden 'not this token' POST "$P/receipts/$receipt/pieces" @start
    TOKEN=stranger refused 403 forbidden 'not this token' POST $P/replicas/finish "{\"receipts\": [\"$receipt\"]}"
    TOKEN=stranger refused 403 forbidden 'not this token' DELETE "$P/receipts/$receipt"

    # A promotion ends its right, a consent gives it back without the past, and a promotion takes that away again.
    ctl volume promote tank/own
    expect_failure 'is writable' as near snapshot receive tank/own --input last
    expect_failure 'no token "nobody"' ctl replication accept tank/own --token nobody
    ctl replication accept tank/own --token near
    ctl volume promote tank/own
    expect_failure 'is writable' as near snapshot receive tank/own --input last
    ctl replication accept tank/own --token near
    as near snapshot receive tank/own --input last
    TOKEN=near api 200 POST $P/replicas/prune '{"volumes": ["own"]}'
    expect_json "$REPLY" '.deleted == 0'
    expect_equal "$(query '.items | length' snapshot list tank/own)" 4
}

run_tests "$@"
