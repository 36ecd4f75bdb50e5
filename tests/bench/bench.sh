#!/bin/bash
# Usage: make bench [QUICK=1] [ROWS='NAME...']      or      tests/bench/bench.sh [--list | NAME...]
# A name is that of a table or of a row. Prints Markdown. docs/benchmarking.md has the variables that can be set.
# A table has its rows in ROWS_OF, a function begin_TABLE, and a function row_ROW for each row.
TABLES=(hdd fast shapes small tiers encryption tenants nbd features)
declare -A ROWS_OF=()
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/../e2e/lib.sh"
# shellcheck source=tests/e2e/loops.sh
source "$ROOT/tests/e2e/loops.sh"
# shellcheck source=tests/bench/lib.sh
source "$ROOT/tests/bench/lib.sh"
# shellcheck source=tests/bench/device_pool.sh
source "$ROOT/tests/bench/device_pool.sh"
# shellcheck source=tests/bench/device_rows.sh
source "$ROOT/tests/bench/device_rows.sh"
# shellcheck source=tests/bench/small_rows.sh
source "$ROOT/tests/bench/small_rows.sh"
# shellcheck source=tests/bench/tier_rows.sh
source "$ROOT/tests/bench/tier_rows.sh"
# shellcheck source=tests/bench/encryption_rows.sh
source "$ROOT/tests/bench/encryption_rows.sh"
# shellcheck source=tests/bench/nbd_rows.sh
source "$ROOT/tests/bench/nbd_rows.sh"
# shellcheck source=tests/bench/tenant_rows.sh
source "$ROOT/tests/bench/tenant_rows.sh"
# shellcheck source=tests/bench/feature_rows.sh
source "$ROOT/tests/bench/feature_rows.sh"

list_names() {
    local table
    for table in "${TABLES[@]}"; do echo "$table: ${ROWS_OF[$table]}" | xargs; done
}

# run_table TABLE NAME...: those of its rows that the names ask for. A subshell gives it its own variables and sandbox.
run_table() (
    local name row rows=()
    for name in "${@:2}"; do
        for row in ${ROWS_OF[$1]}; do
            [[ $name != "$1" && $name != "$row" ]] || rows+=("$row")
        done
    done
    ((${#rows[@]})) || exit 0
    "begin_$1"
    for row in "${rows[@]}"; do "row_$row"; done
)

if [[ ${1:-} == --list ]]; then
    list_names
    exit
fi
(($#)) || set -- "${TABLES[@]}"
known=" $(list_names | tr -d : | xargs) "
for name; do
    [[ $known == *" $name "* ]] || fail "no table or row is called '$name'; there are:"$'\n'"$(list_names)"
done

export LC_ALL=C
default MEMORY_DIR /dev/shm
echo "$(sed -n '/^model name/{s/.*: //p;q}' /proc/cpuinfo), $(nproc) cores, Linux $(uname -r)"
for table in "${TABLES[@]}"; do run_table "$table" "$@"; done
