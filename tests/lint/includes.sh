#!/bin/bash
# Usage: tests/lint/includes.sh FILE...
# Includes run one way only: see the folders and layers in docs/architecture.md.
set -euo pipefail

LAYERS=(base code plan store exec pool volume jobs admin)
PUBLIC='reo/[a-z_]+\.h'

# Prints a pattern for the project's headers that the file may include.
allowed_in() {
    local layer below=
    for layer in "${LAYERS[@]}"; do
        below+=${below:+|}reo/$layer/
        [[ $layer != store ]] || below+="|$PUBLIC"
        [[ $1 != reo/$layer/* ]] || { echo "$below" && return; }
    done
    case $1 in
    reo/*/*) echo "a layer that is listed in $0" ;;
    reo/*) echo "reo/base/|reo/code/|reo/plan/|$PUBLIC" ;;
    proto/loop/*) echo 'reo/base/|proto/loop/' ;;
    proto/*) echo 'reo/base/|reo/member\.h|proto/' ;;
    backend/sim_*) echo 'reo/base/|reo/(member|host)\.h|backend/' ;;
    backend/*) echo 'reo/base/|reo/member\.h|proto/|backend/' ;;
    mgmt/*) echo "reo/(base|code|plan)/|$PUBLIC|proto/loop/|mgmt/" ;;
    server/*) echo "reo/(base|code|plan)/|$PUBLIC|proto/|backend/|mgmt/|server/" ;;
    clients/sim/*) echo "reo/(base|code|plan)/|$PUBLIC|backend/|mgmt/|clients/" ;;
    clients/*) echo 'reo/base/|mgmt/common/|clients/' ;;
    tests/*) echo '.' ;;
    *) echo "a folder that is listed in $0" ;;
    esac
}

status=0
for file; do
    allowed="^($(allowed_in "$file"))"
    while IFS='"' read -r place header _; do
        if [[ ! $header =~ $allowed || $header == *..* ]]; then
            echo "$file:${place%%:*}: may not include $header" >&2
            status=1
        fi
    done < <(grep -nE '^ *# *include +"' "$file")
done
exit "$status"
