#!/bin/bash
# The cluster's simulator's share of the test suite. See docs/simulator.md.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/../e2e/lib.sh"

test_histories() {
    if [[ -n ${SANITIZE:-} ]]; then
        cluster-simulator --seed 1000 --count 100
    else
        cluster-simulator --count 600 --coverage
    fi
}

test_a_write_that_was_held_up_never_lands_on_newer_data() {
    local count=600
    [[ -z ${SANITIZE:-} ]] || count=50
    cluster-simulator --ambushes --count "$count"
}

test_a_seed_replays_its_history() {
    cluster-simulator --seed 7 --count 5 --trace 2>series >/dev/null
    for seed in 7 8 9 10 11; do cluster-simulator --seed "$seed" --trace; done 2>singly
    grep -q 'the faults have ended' series
    cmp series singly
}

# missed SAFEGUARD COMPLAINT...: the seeds are those that pass above, and it must be the model that objects.
missed() {
    local complaint
    if "cluster-simulator-without-$1" --count 600 --failures 600 2>complaints >/dev/null; then
        fail "every history passes without $1"
    fi
    for complaint in "${@:2}"; do
        grep -Eq "^seed [0-9]+: +[0-9.]+ ($complaint)" complaints || fail "no history says: $complaint"
    done
}

# These test the simulator and not the cluster, so once is enough.
if [[ -z ${SANITIZE:-} ]]; then
    test_fencing_is_missed() { missed fencing 'a stale read|wrong data|no service'; }
    test_the_lease_check_is_missed() { missed lease-check 'two owners' 'a stale read'; }
fi

run_tests "$@"
