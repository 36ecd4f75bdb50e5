#!/bin/bash
# Usage: make bench [QUICK=1] [ROWS='NAME...']      or      tests/bench/bench.sh [--list | ROW...]
# Prints Markdown rows. The two sides of a ratio take turns, and the median of the rounds' ratios is shown.
# The variables below can be set in the environment. See docs/benchmarking.md.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/../e2e/lib.sh"
# shellcheck source=tests/bench/rows.sh
source "$ROOT/tests/bench/rows.sh"

if [[ -n ${QUICK:-} ]]; then
    : "${ROUNDS:=3}" "${RUN_SECONDS:=2}" "${WARMUP_SECONDS:=1}" "${CACHE_MIB:=128}" "${SNAPSHOT_SECONDS:=5}"
else
    : "${ROUNDS:=5}" "${RUN_SECONDS:=10}" "${WARMUP_SECONDS:=5}" "${CACHE_MIB:=256}" "${SNAPSHOT_SECONDS:=60}"
fi
: "${DATA_MIB:=$((4 * CACHE_MIB))}" "${MEMORY_DIR:=/dev/shm}" "${DISK_DIR:=${BIN%/bin}}"

declare -A URLS=() # by pool; "tgt" is the baseline

# show WORK OURS OTHER RATIO TARGET
show() {
    printf '| %-58s | %14s | %14s | %6s | %-16s |\n' "$1" "$2" "${3:-}" "${4:-}" "${5:-}"
}

calculate() {
    jq -n "$1"
}

median() {
    jq -s 'sort | (.[(length - 1) / 2 | floor] + .[length / 2 | floor]) / 2'
}

# Prints the seconds that the command takes.
timed() {
    local began=$EPOCHREALTIME
    "$@" >/dev/null
    calculate "$EPOCHREALTIME - $began"
}

fill() {
    reo-bench --pattern fill --yes "$1" >/dev/null
}

# filled_pool NAME CODE MEMBER...: with one written volume, NAME/vol, at ${URLS[NAME]}.
filled_pool() {
    ctl pool create "$1" --code "$2" "${@:3}" >/dev/null
    ctl pool set "$1" drills=on rebuild-delay=1d rebuild-max=1T >/dev/null
    ctl volume create "$1/vol" --size "${DATA_MIB}M" >/dev/null
    ctl volume set "$1/vol" sync=standard >/dev/null
    URLS[$1]=$(export_url "$1/vol")
    fill "${URLS[$1]}"
    settle "$1"
}

# member_files PREFIX COUNT: their paths are left in DISKS.
member_files() {
    mapfile -t DISKS < <(seq -f "$1.%g" 0 $(($2 - 1)))
    truncate -s "$((DATA_MIB > 4096 ? DATA_MIB : 4096))M" "${DISKS[@]}"
}

# need tgt | need POOL [CODE MEMBERS]: makes it, unless an earlier row has.
need() {
    [[ -z ${URLS[$1]:-} ]] || return 0
    if [[ $1 == tgt ]]; then
        truncate -s "${DATA_MIB}M" "$T/plain"
        start_plain_tgt "$T/plain"
        URLS[tgt]=$PLAIN_URL
        fill "$PLAIN_URL"
    else
        member_files "$T/$1" "${3:-8}"
        filled_pool "$1" "${2:-rdp}" "${DISKS[@]}"
    fi
}

discard() {
    ctl pool destroy "$1" --yes >/dev/null
    rm -f "$T/$1".[0-9]*
    unset "URLS[$1]"
}

# So that the destaging left over from one run is not charged to the next.
settle() {
    [[ $1 == tgt ]] || ctl pool wait "$1" >/dev/null
}

# run_load POOL REO_BENCH_OPTION...: prints the report.
run_load() {
    reo-bench --json --yes --seconds "$RUN_SECONDS" --warmup "$WARMUP_SECONDS" "${@:2}" "${URLS[$1]}"
    settle "$1"
}

# speed IOPS|MB/s POOL REO_BENCH_OPTION...
speed() {
    run_load "${@:2}" | jq --arg unit "$1" 'if $unit == "IOPS" then .iops else .mb_per_second end'
}

# show_ratio WORK UNIT TARGET FILE: each line of the file has one round's [ours, other].
show_ratio() {
    local ours other ratio verdict=
    ours=$(jq '.[0]' "$4" | median)
    other=$(jq '.[1]' "$4" | median)
    ratio=$(jq '.[0] / .[1]' "$4" | median)
    [[ -z $3 ]] || verdict=$(jq -nr "if $ratio >= $3 then \"met\" else \"MISSED\" end")
    show "$1" "$(printf '%.0f %s' "$ours" "$2")" "$(printf '%.0f %s' "$other" "$2")" \
        "$(printf %.2f "$ratio")" "${3:+$3x, $verdict}"
}

# compare WORK UNIT TARGET OURS OTHER: the last two are commands, split at spaces, that print a figure.
compare() {
    local round ours other
    for ((round = 0; round < ROUNDS; round++)); do
        ours=$($4)
        other=$($5)
        echo "[$ours, $other]"
    done >"$T/rounds"
    show_ratio "$1" "$2" "$3" "$T/rounds"
}

# show_limit WORK FIGURE UNIT LIMIT
show_limit() {
    show "$1" "$(printf '%.1f %s' "$2" "$3")" '' '' \
        "$(jq -nr "\"$4 $3, \" + if $2 <= $4 then \"met\" else \"MISSED\" end")"
}

if [[ ${1:-} == --list ]]; then
    printf '%s\n' "${ROWS_IN_ORDER[@]}"
    exit
fi
(($#)) || set -- "${ROWS_IN_ORDER[@]}"
for row; do
    [[ " ${ROWS_IN_ORDER[*]} " == *" $row "* ]] || fail "no row is called '$row'; there are: ${ROWS_IN_ORDER[*]}"
done

export LC_ALL=C
TMPDIR=$MEMORY_DIR enter_sandbox
start_reod --cache "${CACHE_MIB}M" --key-file "$(key_file)"
echo "$(sed -n '/^model name/{s/.*: //p;q}' /proc/cpuinfo), $(nproc) cores, Linux $(uname -r)"
echo "$ROUNDS rounds of $RUN_SECONDS s after $WARMUP_SECONDS s of warm-up; $DATA_MIB MiB of data, $CACHE_MIB MiB of cache"
echo
show Work REO Against Ratio Target
show --- ---: ---: ---: ---
for row; do "row_$row"; done
