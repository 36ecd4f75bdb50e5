#!/bin/bash
# Usage: tests/fuzz/run.sh build/fuzz/tests/fuzz-NAME [SECONDS]
# Without SECONDS the run is short and has a fixed seed. Inputs that fail are kept beside the program.
set -euo pipefail

program=$1
seeds=tests/fuzz/seeds/${program##*/fuzz-}
limits=(-seed=1 -runs=200000 -max_total_time=5)
[[ -z ${2:-} ]] || limits=("-max_total_time=$2")

corpus=$(mktemp -d)
trap 'rm -rf "$corpus"' EXIT
[[ ! -d $seeds ]] || cp -r "$seeds/." "$corpus"
"$program" "${limits[@]}" -timeout=60 -verbosity=0 -print_final_stats=1 "-artifact_prefix=$program-" "$corpus"
