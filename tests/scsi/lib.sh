# shellcheck shell=bash disable=SC2034
# Initiators for the tests in this folder, on top of the end-to-end harness.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "${BASH_SOURCE[0]}")/../e2e/lib.sh"

ALICE=iqn.2026-01.test:alice
BOB=iqn.2026-01.test:bob
READY=000000000000
READ_BLOCK="28000000000000000100 in 512"
GOOD='^00 '
CONFLICT='^18 '
declare -A SESSION_FD=()

# send URL INITIATOR COMMAND...: one session for these commands, which are lines for reo-initiator.
send() {
    printf '%s\n' "${@:3}" | reo-initiator send "$1" "$2"
}

# log_in SESSION URL INITIATOR: a session that stays until `crash SESSION` or the end of the test.
log_in() {
    local fd
    rm -f "$T/$1".{fifo,log}
    mkfifo "$T/$1.fifo"
    exec {fd}<>"$T/$1.fifo"
    SESSION_FD[$1]=$fd
    : >"$T/$1.log"
    # shellcheck disable=SC2016
    start "$1" sh -c 'exec reo-initiator send "$1" "$2" <"$0"' "$T/$1.fifo" "$2" "$3"
    ask "$1" "$READY" >/dev/null
}

has_lines() {
    (($(wc -l <"$1") >= $2))
}

# ask SESSION COMMAND: prints the answer.
ask() {
    local count
    count=$(wc -l <"$T/$1.log")
    echo "$2" >&"${SESSION_FD[$1]}"
    wait_for has_lines "$T/$1.log" $((count + 1))
    tail -n 1 "$T/$1.log"
}

# answers SESSION COMMAND EXTENDED_REGEX
answers() {
    local answer
    answer=$(ask "$1" "$2")
    grep -Eq -- "$3" <<<"$answer" || { echo "expected /$3/ but got: ${answer:0:200}" >&2 && return 1; }
}

# with_chap URL USER SECRET
with_chap() {
    echo "iscsi://$2%$3@${1#iscsi://}"
}

sessions_are() {
    [[ $(query '.items | length' session list) == "$1" ]]
}

tgtd_pid() {
    pgrep -P "${PIDS[$GATEWAY]}" -x tgtd
}

# export_new VOLUME OPTION...: prints its URL.
export_new() {
    ctl volume create "tank/$1" --size 16M >/dev/null
    query .url volume export "tank/$1" "${@:2}"
}

# start_flood NAME URL COUNT SIZE: QEMU sends that many writes at once, and ends when all have succeeded.
start_flood() {
    start "$1" qemu-img bench -f raw -w -t none -c "$3" -d "$3" -s "$4" "$2"
}

commands_reach() {
    local server
    server=$(curl -fsS -H "Authorization: Bearer $(<"$T/$GATEWAY/token")" "$(<"$T/$GATEWAY/api-url")/v1/server")
    (($(jq .commands_active <<<"$server") >= $1))
}

# Commands to the pool "tank" are then held.
stall_tank() {
    ctl member pull tank "${DISKS[0]}" >/dev/null
    ctl member pull tank "${DISKS[1]}" --force >/dev/null
}

revive_tank() {
    ctl member insert tank "${DISKS[1]}" >/dev/null
    ctl member insert tank "${DISKS[0]}" >/dev/null
}

expect_floods_end() {
    local name
    for name; do
        finish "$name" || fail "$(tail -n 3 "$T/$name.log")"
    done
}
