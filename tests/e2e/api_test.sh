#!/bin/bash
# The HTTP API itself: its document, tokens, TLS, limits, paging and metrics.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=tests/e2e/api.sh
source "$ROOT/tests/e2e/api.sh"

P=/v1/pools/tank

member_path() {
    echo "$P/members/$(jq -rn '$location | @uri' --arg location "$1")"
}

settle() {
    ctl pool wait tank >/dev/null
}

visit_pool_routes() {
    local create
    create="\"name\": \"tank\", \"code\": \"raid5\", \"members\": $(json_list "${DISKS[@]:0:3}")"
    api 200 POST /v1/pools "{$create, \"dry_run\": true}"
    api 201 POST /v1/pools "{$create, \"rotation\": \"left\", \"strip\": \"64K\"}"
    for path in /healthz /metrics /v1/server '/v1/status?pool=tank' /v1/pools $P $P/layout $P/errors /v1/cluster; do
        api 200 GET "$path"
    done
    api 200 PATCH $P '{"settings": {"drills": "on"}}'
    api 200 POST $P/upgrade
    api 400 POST /v1/gateways/other/drain
    api 400 POST /v1/gateways/other/resume
    api 200 GET /v1/codes
    api 200 POST /v1/codes/show '{"code": "rdp", "width": 6}'
    api 200 POST /v1/codes/plan '{"code": "rdp", "width": 6, "write": ["D1"], "lost": "2"}'
}

visit_volume_routes() {
    api 201 POST $P/volumes '{"name": "first", "size": 33554432, "block_size": 512}'
    api 200 POST $P/volumes/first/rename '{"name": "vol"}'
    api 200 POST $P/volumes/vol/resize '{"size": "+32M"}'
    api 200 PATCH $P/volumes/vol '{"settings": {"sync": "standard"}}'
    api 200 PUT $P/volumes/vol/export '{"allow": ["127.0.0.1"], "target": "shared", "lun": 3}'
    URL=$(jq -r .url <<<"$REPLY")
    api 201 POST $P/snapshots '{"snapshots": ["vol@a"]}'
    start_load --size 16M --fill "$URL"
    api 200 GET /v1/sessions
    expect_json "$REPLY" '.items | length == 1'
    stop_load
    api 201 POST $P/snapshots '{"snapshots": ["vol@b"]}'
    for path in /v1/volumes "$P/volumes/vol?space=true" $P/volumes/vol/snapshots /v1/targets /v1/events \
        $P/volumes $P/targets $P/targets/shared $P/snapshots/vol@a \
        "$P/snapshots/vol@a/diff?to=vol@b&limit=1" "$P/snapshots/vol@a/space?to=vol@b"; do
        api 200 GET "$path"
        expect_json "$REPLY" '.items // [.] | length > 0'
    done
    refused 404 not_found 'no target tank/other' GET $P/targets/other
    api 200 PATCH $P/targets/shared '{"allow": ["127.0.0.0/8"]}'
    api 200 DELETE "$P/volumes/vol/export?force=true"
    api 201 POST $P/snapshots/vol@a/clone '{"name": "copy"}'
    api 200 POST $P/snapshots/vol@b/rollback
    api 200 DELETE $P/snapshots/vol@a
    api 200 DELETE "$P/volumes/copy?recursive=true"
}

visit_member_and_job_routes() {
    local member job action
    member=$(member_path "${DISKS[0]}")
    api 200 PATCH "$member" '{"domain": "shelf"}'
    api 200 POST "$member/fault" '{"fault": "none"}'
    for action in pull insert clear; do api 200 POST "$member/$action"; done
    truncate -s +16M "${DISKS[0]}"
    api 200 POST "$member/grow"
    api 202 POST $P/trim
    settle
    api 201 POST $P/spares "{\"location\": \"${DISKS[3]}\"}"
    api 200 DELETE "${member%%/members/*}/spares/$(jq -r '.members[] | select(.spare).id' <<<"$REPLY")"
    truncate -s +16M "${DISKS[4]}"
    api 202 POST "$member/replace" "{\"with\": \"${DISKS[4]}\"}"
    settle
    api 201 POST $P/members "{\"location\": \"${DISKS[5]}\"}"
    api 200 POST $P/migrate '{"code": "rdp", "dry_run": true}'
    api 200 PATCH $P '{"settings": {"scrub-max": "1M"}}'
    api 202 POST $P/scrub
    job=/v1/jobs/$(jq .job.id <<<"$REPLY")
    api 200 GET /v1/jobs
    api 200 GET "$job"
    for action in pause resume cancel; do api 200 POST "$job/$action"; done
    api 200 POST $P/settle
}

visit_stream_routes() {
    local receipt stream=$P/snapshots/small@a/stream
    ctl volume create tank/small --size 1M
    ctl snapshot create tank/small@a
    api 200 GET "$stream?offset=0"
    expect_json "$REPLY" '.ends == [1048576]'
    local piece
    piece="$stream/piece?stream=$(jq -r .stream <<<"$REPLY")"
    refused 404 not_found replaced GET "$stream/piece?stream=0"
    refused 400 invalid 'whole pages' GET "$piece&offset=1&end=4096"
    refused 400 invalid 'whole pages' GET "$piece&end=2097152"
    api 200 GET "$piece" && cp body start
    api 200 GET "$piece&offset=0&end=1048576" && cp body data
    refused 400 invalid 'start is missing' POST $P/receive/copy @data
    api 200 POST $P/receive/copy @start
    api 200 DELETE "$P/receipts/$(jq .id <<<"$REPLY")"
    api 200 POST $P/receive/copy @start
    receipt=$P/receipts/$(jq .id <<<"$REPLY")
    api 200 POST "$receipt/pieces" @data
    api 200 POST "$receipt/finish"
    refused 404 not_found 'no longer' POST "$receipt/finish"
    api 200 POST $P/volumes/copy/promote
}

visit_class_routes() {
    api 201 POST $P/classes '{"name": "pairs", "code": "mirror:2"}'
    api 200 POST $P/classes '{"name": "pairs", "code": "mirror:2"}'
    refused 409 exists 'already exists' POST $P/classes '{"name": "pairs", "code": "mirror:3"}'
    refused 400 invalid 'bulk or fast' POST $P/classes '{"name": "x", "code": "mirror", "tier": "warm"}'
    refused 400 invalid 'no fast members' POST $P/classes '{"name": "x", "code": "mirror", "tier": "fast"}'
    refused 404 not_found 'no class tank/none' POST $P/volumes '{"name": "v", "size": "1M", "class": "none"}'
    api 201 POST $P/volumes '{"name": "v", "size": "1M", "class": "pairs"}'
    refused 409 exists 'already exists' POST $P/volumes '{"name": "v", "size": "1M", "class": "auto"}'
    refused 409 busy 'such as v' DELETE $P/classes/pairs
    api 202 POST $P/migrate '{"class": "pairs", "code": "mirror:3"}'
    settle
    api 200 GET $P/classes
    expect_json "$REPLY" '[.classes[].survives] == [1, 2]'
    api 200 PATCH $P/volumes/v '{"settings": {"class": "default"}}'
    expect_json "$REPLY" '.notices[0] | test("default survives 1 failure, where that of pairs survives 2")'
    settle
    api 200 DELETE $P/classes/pairs
    api 200 POST /v1/pools "{\"name\": \"new\", \"dry_run\": true, \"members\": $(json_list "$(new_disk a)" "$(new_disk b)")}"
}

visit_token_routes() {
    api 201 POST /v1/tokens '{"name": "far", "role": "receive"}'
    api 200 GET /v1/tokens
    api 200 DELETE /v1/tokens/far
    api 201 POST /v1/hosts '{"name": "kvm", "initiators": ["iqn.2026-01.org.reo:kvm"], "chap_user": "kvm", "chap_secret": "short"}'
    api 200 GET /v1/hosts
    api 200 DELETE /v1/hosts/kvm
    api 200 GET /v1/events
}

visit_replication_routes() {
    local receipt
    api 201 POST /v1/tokens '{"name": "self", "role": "receive"}'
    api 201 POST /v1/remotes "$(jq -c --arg url "$(<reod/api-url)" '{name, token, urls: [$url]}' <<<"$REPLY")"
    api 200 GET /v1/remotes
    api 200 GET '/v1/receiver?name=tank'
    api 201 POST $P/replications '{"volumes": ["small"], "to": "self:tank", "every": "1h", "as": "mirrored"}'
    ctl replication run tank/small --wait
    api 200 PATCH $P/volumes/small/replication '{"keep": "1d:7", "bandwidth": "1G"}'
    api 200 GET $P/volumes/small/replication
    api 200 GET /v1/replications
    api 200 GET $P
    api 200 POST $P/replicas/mirrored/base '{"identities": []}'
    api 200 POST $P/replicas/prune '{"volumes": ["mirrored"]}'
    api 200 POST $P/replicas/accept '{"volumes": ["mirrored"], "token": "self"}'
    api 200 POST $P/volumes/small/replication/run
    api 200 DELETE $P/volumes/small/replication
    api 200 DELETE /v1/remotes/self
    api 200 POST $P/receive/grouped @start
    receipt=$(jq .id <<<"$REPLY")
    api 200 POST "$P/receipts/$receipt/pieces" @data
    api 200 GET $P/receipts
    api 200 POST $P/replicas/finish "{\"receipts\": [\"$receipt\"]}"
    api 200 PUT $P/snapshots/grouped@a/holds/audit
    api 200 DELETE $P/snapshots/grouped@a/holds/audit
}

visit_tenant_routes() {
    api 201 POST $P/volumes '{"name": "tenant", "size": "1M", "reserve": true}'
    api 201 POST $P/snapshots '{"snapshots": ["tenant@a"]}'
    api 200 POST $P/snapshots/tenant@a/rename '{"name": "b"}'
    api 200 DELETE "$P/snapshots/tenant@b/range?through=tenant@b&dry_run=true"
    api 200 DELETE "$P/volumes/tenant?recursive=true"
    api 200 GET /v1/load
    api 200 GET $P/load
}

visit_key_and_disk_routes() {
    local key='"encryption_key": "0102030405060708"'
    mkdir disks
    truncate -s 256M disks/{a,b,blank,used}
    mkfs.ext4 -q disks/used
    api 201 POST /v1/pools "{\"name\": \"safe\", \"code\": \"mirror\", \"members\": $(json_list "$T"/disks/[ab]), $key}"
    api 200 POST /v1/pools/safe/unlock "{$key}"
    api 200 POST /v1/pools/safe/rekey "{$key}"
    api 200 GET "/v1/disks?directory=$T/disks"
    expect_json "$REPLY" '[.items[].free] == [false, false, true, false] and .items[2].size_bytes == 256 * 1048576 and
        .items[0].used_by == "a member of pool safe" and (.items[3].used_by | test("ext4"))'
    expect_match "$(ctl disk list disks)" '/blank +256.0 MiB .* free$'
    api 200 DELETE /v1/pools/safe
}

test_every_route_matches_the_openapi_document() {
    start_reod --cache 32M
    make_disks 6
    visit_pool_routes
    visit_volume_routes
    visit_stream_routes
    visit_replication_routes
    visit_class_routes
    visit_token_routes
    visit_tenant_routes
    visit_key_and_disk_routes
    visit_member_and_job_routes
    api 200 POST $P/rename '{"name": "vault"}'
    api 200 POST /v1/pools/vault/rename '{"name": "tank"}'
    api 200 POST $P/release
    api 200 POST /v1/scan "{\"directory\": \"$T\"}"
    api 200 POST $P/import "{\"members\": [\"$T\"]}"
    api 200 DELETE $P
    api 404 GET $P
    api 200 GET /v1/openapi.json
    cp body openapi.json
    expect_json "$REPLY" 'all(.components.schemas[]; .additionalProperties != false)'
    local check=(/usr/bin/python3 "$ROOT/tests/e2e/openapi_check.py")
    "${check[@]}" openapi.json exchanges /v1/gateways/

    jq 'del(.components.schemas.Member.properties.serial) | .paths["/v1/new"] = .paths["/healthz"]' openapi.json >wrong.json
    expect_exit 1 "${check[@]}" wrong.json exchanges /v1/gateways/
    expect_match "$SAID" "'serial' was unexpected"
    expect_match "$SAID" 'GET /v1/new never succeeded'
}

test_every_route_needs_a_token_and_the_read_only_one_changes_nothing() {
    local method path readable
    start_reod
    expect_equal "$(stat -c %a reod reod/token reod/token-read-only | xargs)" '700 600 600'
    echo 0123456789abcdef0123456789abcdef >reod/wrong
    api 200 GET /v1/openapi.json
    jq -r '.paths | del(."/healthz") | to_entries[] | .key as $path | .value | to_entries[] |
        "\(.key | ascii_upcase) \($path | gsub("{[a-z]+}"; "x")) \(.value."x-read-only-token")"' <<<"$REPLY" >routes
    (($(wc -l <routes) > 40)) || fail 'routes are missing'
    while read -r method path readable; do
        expect_equal "$(http -X "$method" "$path")" 401
        if [[ $readable == false ]]; then
            TOKEN=token-read-only api 403 "$method" "$path"
        else
            expect_match "$method $path" '^GET |^POST /v1/codes/'
        fi
    done <routes
    TOKEN=wrong refused 401 unauthorized token GET /v1/status
    TOKEN=token-read-only api 200 GET /v1/server
    expect_json "$REPLY" '.role == "read-only"'
    expect_equal "$(http /healthz)" 200
    expect_equal "$(http -D headers /)" 200
    expect_match "$(<headers)" "Content-Security-Policy: default-src 'self'"
    expect_equal "$(http --path-as-is /../token)" 401
}

test_off_loopback_needs_tls_unless_it_is_turned_off_by_name() {
    local url
    expect_failure 'needs TLS' reod --api 0.0.0.0:0 --iscsi 127.0.0.1:0
    start reod reod --api 0.0.0.0:0 --iscsi 127.0.0.1:0 --api-no-tls
    wait_until_ready reod ctl status
    stop reod

    openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem -out cert.pem -subj /CN=reo \
        -addext subjectAltName=IP:127.0.0.1 2>/dev/null
    expect_failure 'cannot use cert.pem for TLS' reod --api 127.0.0.1:0 --tls-cert cert.pem --tls-key cert.pem
    start reod reod --api 0.0.0.0:0 --iscsi 127.0.0.1:0 --tls-cert cert.pem --tls-key key.pem
    wait_until_ready reod ctl status
    url=$(<reod/api-url)
    expect_match "$url" '^https://127.0.0.1:'
    reoctl --api "$url" --token-file reod/token --ca-file cert.pem status
    expect_failure '--ca-file' reoctl --api "$url" --token-file reod/token status
    expect_failure 'no answer' reoctl --api "${url/https/http}" --token-file reod/token status
    echo "sha256//$(head -c 32 /dev/zero | base64)" >reod/api-pin
    expect_failure 'pinned' ctl status
}

test_malformed_requests_get_a_clear_error_and_change_nothing() {
    serve raid5 3
    refused 400 invalid 'malformed JSON at line 1' POST $P/volumes '{"name": "a", "size": '
    refused 400 invalid 'duplicate' POST $P/volumes '{"name": "a", "name": "b", "size": "1G"}'
    refused 400 invalid 'holds the NUL character' POST $P/volumes '{"name": "a\u0000b", "size": "1G"}'
    refused 400 invalid 'holds the NUL character' POST /v1/codes/show '{"code": "{\"name\": \"\\u0000\"}"}'
    refused 400 invalid 'JSON object' POST $P/volumes '["a"]'
    refused 400 invalid '"size" is missing' POST $P/volumes '{"name": "a"}'
    refused 400 invalid '"size" must be' POST $P/volumes '{"name": "a", "size": -1}'
    refused 400 invalid 'unknown argument "dryrun"' POST $P/migrate '{"dryrun": true}'
    refused 400 invalid 'go in its body' POST "$P/migrate?dry_run=true"
    refused 400 invalid 'nests deeper' POST $P/volumes "$(printf '[%.0s' {1..5000})"
    refused 404 not_found 'no route' GET $P/volumes/vol%00x
    refused 405 method_not_allowed 'no route PUT /v1/pools; it has GET, POST$' PUT /v1/pools
    head -c 1500000 /dev/zero | tr '\0' ' ' >large
    refused 413 too_large '1 MiB' POST $P/volumes @large
    expect_equal "$(http -H 'Content-Length: 9999999999' -d x $P/volumes)" 413
    expect_equal "$(query '[.items[].name] | join(",")' volume list)" vol
    expect_pool tank '.jobs == []'
}

test_a_retried_create_does_no_harm() {
    local request path body
    serve raid5 3
    truncate -s 256M spare
    load --size 4M --fill "$URL"
    api 200 POST /v1/pools "{\"name\": \"tank\", \"code\": \"raid5\", \"members\": $(json_list "${DISKS[@]}")}"
    refused 409 exists tank POST /v1/pools "{\"name\": \"tank\", \"code\": \"raid0\", \"force\": true,
        \"members\": $(json_list "${DISKS[@]}")}"
    api 200 POST $P/volumes '{"name": "vol", "size": "64M"}'
    refused 409 exists vol POST $P/volumes '{"name": "vol", "size": "32M"}'
    for request in 'snapshots {"snapshots": ["vol@a"]}' 'snapshots/vol@a/clone {"name": "copy"}' \
        "spares {\"location\": \"$T/spare\"}"; do
        read -r path body <<<"$request"
        api 201 POST "$P/$path" "$body"
        api 200 POST "$P/$path" "$body"
        expect_json "$REPLY" '.created == false'
    done
    expect_equal "$(export_url tank/vol)" "$URL"

    # The retry may also arrive while the first request is still at work.
    curl -sS --parallel --parallel-immediate -H "Authorization: Bearer $(<reod/token)" -d '{"name": "new", "size": "1G"}' \
        -o 'reply#1' -w '%{http_code}\n' "$(<reod/api-url)$P/volumes#[1-4]" >statuses
    expect_equal "$(sort statuses | xargs)" '200 200 200 201'
    load "$URL"
}

test_pages_neither_skip_nor_repeat_while_the_list_changes() {
    local name
    serve raid5 3
    for name in a b c d e; do ctl volume create "tank/$name" --size 1G; done
    api 200 GET '/v1/volumes?limit=3'
    expect_json "$REPLY" '[.items[].name] == ["a", "b", "c"]'
    ctl volume delete tank/a --yes
    ctl volume delete tank/c --yes
    api 200 GET "/v1/volumes?limit=3&cursor=$(jq -r '.next | @uri' <<<"$REPLY")"
    expect_json "$REPLY" '[.items[].name] == ["d", "e", "vol"] and .next == null'
    refused 400 invalid limit GET '/v1/volumes?limit=0'
}

test_slow_and_many_clients_are_cut_off_and_io_goes_on() {
    local drip idle i
    serve raid5 3
    start_load --size 16M --fill "$URL"
    for ((i = 0; i < 300; i++)); do exec {idle}<>"/dev/tcp/127.0.0.1/${API_PORT[reod]}"; done
    exec {drip}<>"/dev/tcp/127.0.0.1/${API_PORT[reod]}"
    start flood curl -sS --fail --parallel --parallel-max 32 -H "Authorization: Bearer $(<reod/token)" -o /dev/null \
        "$(<reod/api-url)/v1/status#[1-1000]"
    wait_for_load 500
    ctl status
    finish flood
    stop_load
    expect_json "$(<load.json)" '.errors == 0 and .reconnects == 0'

    # A byte each time that the read times out: never silent for long, and never done.
    trap '' PIPE
    for ((i = 0; ; i++)); do
        ((i < 100)) || fail 'a client that never finishes its request was kept'
        printf G 2>/dev/null 1>&"$drip" || break
        read -r -t 0.3 -u "$drip" || (($? > 128)) || break
    done
    read -r -t 30 -u "$idle" || (($? == 1)) || fail 'an idle client was kept'
}

has_lines() {
    (($(grep -c "$2" "$3") >= $1))
}

test_requests_beyond_the_limit_are_refused_and_change_nothing() {
    local i
    start_node n1 127.0.0.1 "a=$(new_disk a)"
    start_reod --key-file "$(key_file)"
    ctl pool create tank --code raid0 "reo://127.0.0.1:${NODE_PORT[n1]}/a" "$(new_disk b)"
    for i in {1..80}; do
        printf '%s\n' next "url $(<reod/api-url)/v1/pools/tank/volumes" "oauth2-bearer $(<reod/token)" \
            "data {\"name\":\"v$i\",\"size\":\"1M\"}" "output reply$i" 'write-out %{stderr}%{http_code}\n'
    done >requests
    kill -STOP "${PIDS[n1]}" # so that none of them ends
    start flood curl -sS --no-progress-meter --parallel --parallel-immediate --parallel-max 80 --config requests
    wait_for has_lines 16 429 flood.log
    kill -CONT "${PIDS[n1]}"
    finish flood
    expect_json "$(jq -s . reply*)" 'map(select(.error.code == "too_many_requests")) | length == 16'
    expect_equal "$(query '.items | length' volume list)" 64
}

test_metrics_pass_promtool_and_feed_the_example_rules() {
    local name odd='odd "name\x'
    start_reod --cache 32M
    make_disks 2
    truncate -s 256M "$odd"
    ctl pool create tank --code raid5 "${DISKS[@]}" "$odd"
    ctl volume create tank/vol --size 64M
    load --size 4M --fill "$(export_url tank/vol)"
    ctl pool scrub tank --wait
    ctl remote add self --url "$(<reod/api-url)" --remote-token-file reod/token
    ctl volume create tank/small --size 1M
    ctl replication create tank/small --to self:tank --as copy --every 1h
    ctl replication run tank/small --wait
    ctl member pull tank "${DISKS[0]}"
    TOKEN=token-read-only api 200 GET /metrics
    promtool check metrics <body
    expect_match "$REPLY" '^reo_pool_state\{pool="tank",state="degraded"\} 1$'
    expect_match "$REPLY" '^reo_pool_survives\{pool="tank"\} 0$'
    expect_match "$REPLY" '^reo_volume_written_bytes_total\{pool="tank",volume="vol"\} 4194304$'
    expect_match "$REPLY" '^reo_replication_lag_seconds\{pool="tank",volume="small",remote="self"\} [0-9]+$'
    promtool test rules "$ROOT/deploy/prometheus/alerts_test.yml"
    promtool check config --syntax-only "$ROOT/deploy/prometheus/prometheus.yml"
    while read -r name; do
        expect_match "$REPLY" "^$name\{"
    done < <(grep -o 'reo_[a-z0-9_]*' "$ROOT/deploy/prometheus/alerts.yml")
}

run_tests "$@"
