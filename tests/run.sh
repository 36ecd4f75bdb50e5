#!/bin/bash
# Usage: tests/run.sh PROGRAM...
# Runs unit programs, fuzz targets and *_test.sh scripts side by side, and shows the output of what fails.
# ONLY=REGEX picks jobs by name. With RESULTS=FILE, each test also adds a line to that file.
# With START_UNTIL=UNIX_SECONDS, jobs that have not started by then are named and left out.
set -uo pipefail

JOB_SECONDS=600
unset MAKEFLAGS MFLAGS MAKELEVEL
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
: >"$scratch/results"

run_job() {
    local name=$1 log=$scratch/$BASHPID.log began=$SECONDS verdict=ok count
    timeout --foreground -k 45 "$JOB_SECONDS" "${@:2}" >"$log" 2>&1 </dev/null || verdict=FAIL
    # CUnit prints a line for each of its tests.
    count=$(grep -ac '^  Test: .*passed$' "$log")
    yes "ok $name" | head -n "$count" >>"$scratch/results"
    if [[ $verdict == FAIL ]] || ((count == 0)); then echo "$verdict $name" >>"$scratch/results"; fi
    printf '%-4s  %s (%d s)\n' "$verdict" "$name" $((SECONDS - began)) >"$log.shown"
    [[ $verdict == ok ]] || grep -av '^  Test: .*passed$' "$log" | tail -n 150 | sed 's/^/      /' >>"$log.shown"
    cat "$log.shown"
}

# One more than the cores, because the end-to-end tests spend part of their time waiting.
queue_job() {
    [[ $1 =~ ${ONLY:-.} ]] || return 0
    while (($(jobs -rp | wc -l) >= ${TEST_JOBS:-$(($(nproc) + 1))})); do wait -n; done
    if [[ -n ${START_UNTIL:-} ]] && ((EPOCHSECONDS > START_UNTIL)); then
        echo "NOT RUN, for lack of time: $1"
        return
    fi
    run_job "$@" &
}

for program; do
    name=${program##*/}
    case $name in
    *_test.sh)
        tests=$(bash "$program" --list) || queue_job "$name" bash "$program" --list
        for test in $tests; do queue_job "${name%_test.sh}/$test" bash "$program" "$test"; done
        ;;
    unit-engine) # under the sanitizers it is too long for one job
        queue_job "$name/even" "$program" --even
        queue_job "$name/odd" "$program" --odd
        ;;
    fuzz-*) queue_job "$name" tests/fuzz/run.sh "$program" ;;
    *) queue_job "$name" "$program" ;;
    esac
done
wait

[[ -z ${RESULTS:-} ]] || cat "$scratch/results" >>"$RESULTS"
tests/summary.sh "$scratch/results"
