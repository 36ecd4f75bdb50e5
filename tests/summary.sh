#!/bin/bash
# Usage: tests/summary.sh RESULTS_FILE. Succeeds if something passed and nothing failed.
grep '^FAIL' "$1"
passed=$(grep -c '^ok' "$1")
failed=$(grep -c '^FAIL' "$1")
echo "$passed passed, $failed failed"
((passed > 0 && failed == 0))
