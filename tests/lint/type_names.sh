#!/bin/bash
# Usage: tests/lint/type_names.sh FILE...
# No two structs, enums or unions share a name, even if each is private to its file. The files are formatted, so
# a definition has its name and its brace on one line.
set -euo pipefail

awk '
match($0, /(^|[^A-Za-z0-9_])(struct|enum|union) +(__attribute__\(\(.*\)\) +)?[A-Za-z_][A-Za-z0-9_]* *\{/) {
    name = substr($0, RSTART, RLENGTH)
    sub(/ *\{$/, "", name)
    sub(/.* /, "", name)
    place = FILENAME ":" FNR
    if (name in first) {
        print place ": " name " is already defined at " first[name] >"/dev/stderr"
        status = 1
    } else {
        first[name] = place
    }
}
END { exit status }
' "$@"
