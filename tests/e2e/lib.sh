# shellcheck shell=bash
# The end-to-end harness. A tests/e2e/NAME_test.sh sources this, defines test_* functions and ends with
# `run_tests "$@"`. Each test runs under `set -e` in a directory of its own, $T, which is also the current
# one; whatever it started is stopped afterwards. A crash or a sanitizer report in any process fails it.
#   tests/e2e/NAME_test.sh [--list | TEST...]     BUILD=build/asan picks the build, KEEP=1 keeps $T.
set -euo pipefail
shopt -s inherit_errexit nullglob

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
BIN=$(cd "$ROOT" && realpath -m "${BUILD:-build}")/bin
export PATH=$BIN:${BIN%/bin}/tests:$PATH:/usr/sbin:/sbin
# shellcheck source=tests/e2e/processes.sh
source "$ROOT/tests/e2e/processes.sh"
# shellcheck source=tests/e2e/product.sh
source "$ROOT/tests/e2e/product.sh"

fail() {
    echo "failed: $*" >&2
    exit 1
}

# expect_equal ACTUAL EXPECTED
expect_equal() {
    [[ $1 == "$2" ]] || fail "expected '$2' but got '$1'"
}

# expect_match TEXT EXTENDED_REGEX
expect_match() {
    grep -Eq -- "$2" <<<"$1" || fail "expected /$2/ in: $1"
}

# expect_json JSON JQ_CONDITION
expect_json() {
    [[ -n $1 && $(jq "$2" <<<"$1") == true ]] || fail "expected $2 of: $1"
}

# expect_failure EXTENDED_REGEX COMMAND...: it exits non-zero and says so on standard error.
expect_failure() {
    local pattern=$1 said
    shift
    if said=$("$@" 2>&1 >/dev/null); then fail "should have failed: $*"; fi
    expect_match "$said" "$pattern"
}

# wait_for COMMAND...: until it succeeds, for at most $PATIENCE seconds.
wait_for() {
    local deadline=$((SECONDS + ${PATIENCE:-90})) said=$T/wait.$BASHPID tries=0
    until "$@" >"$said" 2>&1; do
        ((SECONDS < deadline)) || fail "timed out waiting for: $*"$'\n'"$(cat "$said")"
        # A try costs about as much as the first pause, which in a long wait would be half a core.
        if ((++tries < 15)); then sleep 0.05; else sleep 0.2; fi
    done
}

show_failed_line() {
    ((BASH_SUBSHELL > TEST_SUBSHELL)) || echo "failed: ${BASH_SOURCE[1]##*/}:${BASH_LINENO[0]}: $BASH_COMMAND" >&2
}

leave_sandbox() {
    local status=$? log hook
    trap - ERR
    set +e
    for hook in "${AT_EXIT[@]}"; do "$hook"; done
    stop_all || status=1
    if grep -aEs -A40 'ERROR: [A-Za-z]+Sanitizer|runtime error: ' /dev/null "$T"/*.log "$T"/sanitizer.* >&2; then
        status=1
    fi
    if ((status)); then
        for log in "$T"/*.log; do
            echo "--- ${log##*/}" && tail -n 25 "$log"
        done >&2
    fi
    release_ports
    if [[ -n ${KEEP:-} ]]; then echo "kept $T" >&2; else rm -rf "$T" "${ELSEWHERE[@]}"; fi
    exit "$status"
}

# For the rest of this shell's life.
enter_sandbox() {
    T=$(mktemp -d "${TMPDIR:-/tmp}/reo-test.XXXXXX")
    AT_EXIT=()   # functions to call before the processes are stopped
    ELSEWHERE=() # further directories to remove at the end
    TEST_SUBSHELL=$BASH_SUBSHELL
    cd "$T"
    export REO_STATE_DIR=$T/reod ASAN_OPTIONS=log_path=$T/sanitizer
    export UBSAN_OPTIONS=log_path=$T/sanitizer:print_stacktrace=1 no_proxy='*'
    set -eE
    trap show_failed_line ERR
    trap leave_sandbox EXIT
    trap 'exit 1' INT TERM HUP
}

run_tests() {
    local names=("$@") name failed=0
    if [[ ${1:---list} == --list ]]; then mapfile -t names < <(compgen -A function test_ | cut -c6-); fi
    if [[ ${1:-} == --list ]]; then
        printf '%s\n' "${names[@]}"
    elif ((${#names[@]} == 1)); then
        enter_sandbox
        "test_${names[0]}"
    else
        for name in "${names[@]}"; do
            if bash "$0" "$name"; then echo "ok    $name"; else echo "FAIL  $name" && failed=1; fi
        done
        return "$failed"
    fi
}
