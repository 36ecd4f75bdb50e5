# shellcheck shell=bash
# Raw requests to the gateway's API, for tests that source this after lib.sh.

# http [CURL_OPTION]... PATH: prints the status, and leaves the body in $T/body.
http() {
    curl -sS -g --max-time 60 -o "$T/body" -w '%{http_code}' "${@:1:$#-1}" "$(cat "$T/$GATEWAY/api-url")${*: -1}"
}

# api STATUS METHOD PATH [BODY]: expects that status and leaves the reply in $REPLY. TOKEN names the token's
# file. Each exchange is added to $T/exchanges for openapi_check.py.
api() {
    local status
    status=$(http -H "Authorization: Bearer $(<"$T/$GATEWAY/${TOKEN:-token}")" -X "$2" ${4:+--data-binary "$4"} "$3")
    REPLY=$(tr -d '\0' <"$T/body")
    [[ $status == "$1" ]] || fail "$2 $3 answered $status, not $1: $REPLY"
    printf '%s\0' "$status" "$2" "$3" "${4:-}" "$REPLY" >>"$T/exchanges"
}

# refused STATUS CODE MESSAGE_REGEX METHOD PATH [BODY]
refused() {
    api "$1" "${@:4}"
    expect_json "$REPLY" ".error | .code == \"$2\" and (.next | length) > 0"
    expect_match "$(jq -r .error.message <<<"$REPLY")" "$3"
}

# Prints its arguments as a JSON array.
json_list() {
    jq -cn '$ARGS.positional' --args "$@"
}

# expect_exit STATUS COMMAND...: leaves what it printed in $SAID.
expect_exit() {
    local status=0
    SAID=$("${@:2}" 2>&1) || status=$?
    ((status == $1)) || fail "expected exit status $1, not $status, of ${*:2}: $SAID"
}
