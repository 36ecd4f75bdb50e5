#!/bin/bash
# Usage: tests/lint/store_parts.sh FILE...
# The parts of reo/store/ keep their state to themselves. The log and the tree use the members, and not each other.
set -euo pipefail

SHARED='format/|common\.h|ranks\.h'
MEMBERS='members/(members|io|labels)\.h'

# Prints a pattern for the headers under reo/store/ that the file may include.
allowed_in() {
    case $1 in
    reo/store/format/*) echo 'format/' ;;
    reo/store/members/*) echo "$SHARED|members/" ;;
    reo/store/log/*) echo "$SHARED|$MEMBERS|log/" ;;
    reo/store/tree/*) echo "$SHARED|$MEMBERS|tree/" ;;
    reo/store/*) echo "$SHARED|$MEMBERS|log/log\.h|tree/tree\.h|store\.h|txn\.h" ;;
    tests/*) echo '.' ;;
    *) echo 'store\.h' ;;
    esac
}

status=0
for file; do
    allowed="^reo/store/($(allowed_in "$file"))"
    while IFS='"' read -r place header _; do
        if [[ ! $header =~ $allowed ]]; then
            echo "$file:${place%%:*}: may not include $header" >&2
            status=1
        fi
    done < <(grep -nE '^ *# *include +"reo/store/' "$file")
done
exit "$status"
