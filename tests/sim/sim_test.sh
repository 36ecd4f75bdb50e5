#!/bin/bash
# The simulator's share of the test suite. See docs/simulator.md.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/../e2e/lib.sh"

test_histories() {
    if [[ -n ${SANITIZE:-} ]]; then
        simulator --seed 1000 --count 150
    else
        simulator --count 1000 --coverage
    fi
}

test_a_small_write_cut_at_every_io() {
    local series=26
    [[ -z ${SANITIZE:-} ]] || series=13
    simulator --cuts --count "$series"
}

# Thirteen seeds each: folding anew, folding in place, and cleaning. The sanitizers get five of them.
test_folding_and_cleaning_cut_at_every_io() {
    if [[ -n ${SANITIZE:-} ]]; then
        simulator --cuts --seed 50 --count 5
    else
        simulator --cuts --seed 26 --count 39
    fi
}

test_a_move_between_classes_cut_at_every_io() {
    local series=13
    [[ -z ${SANITIZE:-} ]] || series=3
    simulator --cuts --seed 65 --count "$series"
}

# The seeds are those that pass above, and it must be the model that objects: a crash names no code.
caught_without() {
    expect_failure '^seed [0-9]+ \([a-z0-9]+\): ' simulator --count 1000 --sabotage "$1"
}

# These test the simulator and not the engine, so once is enough.
if [[ -z ${SANITIZE:-} ]]; then
    test_the_parity_log_is_missed() { caught_without parity-log; }
    test_the_log_sync_is_missed() { caught_without log-sync; }
    test_the_checkpoint_sync_is_missed() { caught_without checkpoint-sync; }
    test_the_checksum_check_is_missed() { caught_without checksum; }
fi

run_tests "$@"
