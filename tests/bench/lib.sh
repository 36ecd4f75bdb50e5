# shellcheck shell=bash
# What the benchmark's tables share: pools, loads, and how figures are compared and shown.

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

# default NAME VALUE [QUICK_VALUE]: sets the variable, unless it has a value.
default() {
    local value=$2
    [[ -z ${QUICK:-} ]] || value=${3:-$2}
    [[ -n ${!1:-} ]] || printf -v "$1" %s "$value"
}

# begin_table TITLE
begin_table() {
    printf '\n%s\n' "$1"
    echo "$ROUNDS rounds of $RUN_SECONDS s after $WARMUP_SECONDS s of warm-up; $DATA_MIB MiB of data, $CACHE_MIB MiB of cache"
    echo
    show Work REO Against Ratio Target
    show --- ---: ---: ---: ---
}

# start_gateway [REOD_OPTION]...
start_gateway() {
    local options
    read -ra options <<<"${REOD_OPTIONS:-}"
    start_reod --cache "${CACHE_MIB}M" --key-file "$(key_file)" "${options[@]}" "$@"
}

# Prints the seconds that the command takes.
timed() {
    local began=$EPOCHREALTIME
    "$@" >/dev/null
    calculate "$EPOCHREALTIME - $began"
}

# run_job KIND POOL REOCTL_ARGUMENT...: ends with the log's line, since --wait polls too rarely to time a short job.
run_job() {
    local logged ending
    logged=$(stat -c %s "$T/reod.log")
    ctl "${@:3}"
    ending=$(timeout 600 grep -Em1 "$1 of pool $2 (is done|has failed)" \
        < <(tail -f --pid "${PIDS[reod]}" -c "+$((logged + 1))" "$T/reod.log")) || fail "the $1 did not end"
    [[ $ending == *'is done'* ]] || fail "$ending"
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

# So that the destaging left over from one run is not charged to the next.
settle() {
    [[ $1 == tgt ]] || ctl pool wait "$1" >/dev/null
}

# run_load POOL REO_BENCH_OPTION...: prints the report.
run_load() {
    reo-bench --json --yes --seconds "$RUN_SECONDS" --warmup "$WARMUP_SECONDS" "${@:2}" "${URLS[$1]}"
    settle "$1"
}

# in_unit IOPS|MB/s: the speed in each report of its input.
in_unit() {
    jq --arg unit "$1" 'if $unit == "IOPS" then .iops else .mb_per_second end'
}

# speed IOPS|MB/s POOL REO_BENCH_OPTION...
speed() {
    run_load "${@:2}" | in_unit "$1"
}

# median_ratio FILE: each line of the file has one round's [ours, other].
median_ratio() {
    jq '.[0] / .[1]' "$1" | median
}

# show_ratio WORK UNIT TARGET FILE
show_ratio() {
    local ours other ratio verdict=
    ours=$(jq '.[0]' "$4" | median)
    other=$(jq '.[1]' "$4" | median)
    ratio=$(median_ratio "$4")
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
