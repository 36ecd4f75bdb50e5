# shellcheck shell=bash
# Background processes, known by a name, and the ports that they listen on.

declare -A PIDS=()
PID_ORDER=()
IGNORES_SIGTERM=() # names that stop_all has to kill

# Prints a port that nobody uses, below the ephemeral range. A link reserves it against tests that run alongside.
free_port() {
    local port
    while :; do
        port=$((20000 + SRANDOM % 12000))
        if [[ -z $(ss -Htan "sport = :$port") ]] && ln -sT "$T" "/tmp/reo-test-port.$port" 2>/dev/null; then
            echo "/tmp/reo-test-port.$port" >>"$T/ports"
            echo "$port"
            return
        fi
    done
}

release_ports() {
    [[ ! -f $T/ports ]] || xargs rm -f <"$T/ports"
}

is_listening() {
    [[ -n $(ss -Htln "sport = :$1") ]]
}

is_not_listening() {
    ! is_listening "$1"
}

# start NAME COMMAND...: its output is appended to $T/NAME.log, and its pid is ${PIDS[NAME]}.
start() {
    local name=$1
    shift
    [[ -z ${PIDS[$name]:-} ]] || fail "$name is already running"
    "$@" >>"$T/$name.log" 2>&1 </dev/null &
    PIDS[$name]=$!
    PID_ORDER=("$name" "${PID_ORDER[@]}")
}

has_ended() {
    ! kill -0 "${PIDS[$1]}" 2>/dev/null
}

# wait_until_ready NAME COMMAND...: like wait_for, but gives up at once if the process ends.
wait_until_ready() {
    wait_for ended_or "$@"
    ! has_ended "$1" || fail "$1 has ended"
}

ended_or() {
    has_ended "$1" || "${@:2}"
}

# finish NAME: waits for it to end, and returns its exit status.
finish() {
    local pid=${PIDS[$1]} deadline=$((SECONDS + ${PATIENCE:-90}))
    until has_ended "$1"; do
        ((SECONDS < deadline)) || { echo "$1 does not end" >&2 && kill -KILL "$pid"; }
        sleep 0.02
    done
    unset "PIDS[$1]"
    wait "$pid" 2>/dev/null
}

# stop NAME: SIGTERM, after which it must exit with 0.
stop() {
    kill -TERM "${PIDS[$1]}" 2>/dev/null || true
    finish "$1" || fail "$1 exited with status $?"
}

# crash NAME: kill -9.
crash() {
    ! has_ended "$1" || fail "$1 had already ended"
    {
        kill -KILL "${PIDS[$1]}"
        wait "${PIDS[$1]}" || true
    } 2>/dev/null
    unset "PIDS[$1]"
}

# Newest first. Fails if one of them had crashed or does not stop.
stop_all() {
    local name status result=0
    for name in "${PID_ORDER[@]}"; do
        [[ -n ${PIDS[$name]:-} ]] || continue
        if [[ " ${IGNORES_SIGTERM[*]} " == *" $name "* ]] && ! has_ended "$name"; then
            crash "$name"
            continue
        fi
        kill -CONT "${PIDS[$name]}" 2>/dev/null && kill -TERM "${PIDS[$name]}" 2>/dev/null
        status=0
        PATIENCE=30 finish "$name" || status=$?
        if ((status > 128 && status != 128 + 15)); then
            echo "failed: $name died of signal $((status - 128))" >&2
            result=1
        fi
    done
    return "$result"
}
