#!/bin/bash
# Usage: tests/lint/includes.sh FILE...
# Includes run one way only, and SCSI stays in its front end: see the folders and layers in docs/architecture.md.
set -euo pipefail

LAYERS=(base code plan store exec pool volume stream jobs admin)
PUBLIC='reo/[a-z_]+\.h'

# What gives away that a file knows SCSI: the names of its types, constants and messages. iSCSI's are not among them.
SCSI_NAMES='(^|[^iI])(scsi|SCSI)_|[_.>](scsi|SCSI|Scsi)|\b(cdb|CDB)\b|\b(SENSE|OPCODE)_'
# Clients and tests are initiators. smartctl's report on a member has fields that are named after SCSI.
MAY_KNOW_SCSI='^(server/(scsi|tgt|legacy)|clients|tests)/|^backend/smart_report\.c$'

# Each folder may include only folders above it in this list. A front end sees no pool, and the cluster no front end.
allowed_in_server() {
    local common="reo/(base|code|plan)/|$PUBLIC|proto/|backend/|mgmt/|server/[a-z_]+\.h"
    local gateway='server/block/(request|gateway|targets|hosts|remote|wire|share)\.h'
    local front='reo/base/|mgmt/common/|server/(log|directory)\.h|server/block/(request|front|access|share)\.h'
    case $1 in
    server/block/*) echo "$common|server/block/" ;;
    server/scsi/*) echo 'reo/base/|server/block/request\.h|server/scsi/' ;;
    server/tgt/*) echo "$front|server/scsi/(command|disk)\.h|server/tgt/" ;;
    server/nbd/*) echo "$front|proto/|server/nbd/" ;;
    server/legacy/*) echo 'reo/base/|proto/|server/block/(request|wire)\.h|server/scsi/(command|disk)\.h|server/legacy/' ;;
    server/cluster/*) echo "$common|$gateway|server/legacy/legacy\.h|server/cluster/" ;;
    server/reod/*) echo "$common|$gateway|server/tgt/(service|portal)\.h|server/nbd/service\.h|server/cluster/|server/reod/" ;;
    server/node/*) echo "$common|server/node/" ;;
    server/*/*) echo "a layer that is listed in $0" ;;
    *) echo "$common" ;;
    esac
}

# The parts of reo/store/ keep their state to themselves. The log and the tree use the members, and not each other.
allowed_of_store_in() {
    local shared='format/|common\.h|ranks\.h' members='members/(members|io|labels)\.h'
    case $1 in
    reo/store/format/*) echo 'format/' ;;
    reo/store/members/*) echo "$shared|members/" ;;
    reo/store/log/*) echo "$shared|$members|log/" ;;
    reo/store/tree/*) echo "$shared|$members|tree/" ;;
    reo/store/*) echo "$shared|$members|log/log\.h|tree/tree\.h|store\.h|txn\.h" ;;
    *) echo 'store\.h' ;;
    esac
}

# Prints a pattern for the project's headers that the file may include.
allowed_in() {
    local layer below=
    for layer in "${LAYERS[@]}"; do
        below+=${below:+|}reo/$layer/
        [[ $layer != store ]] || below+="($(allowed_of_store_in "$1"))|$PUBLIC"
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
    server/*) allowed_in_server "$1" ;;
    clients/sim/*) echo "reo/(base|code|plan)/|$PUBLIC|backend/|mgmt/|clients/" ;;
    clients/*) echo 'reo/base/|reo/stream_frame\.h|mgmt/common/|clients/' ;;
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
    [[ ! $file =~ $MAY_KNOW_SCSI ]] || continue
    while IFS=: read -r line _; do
        echo "$file:$line: only server/scsi/, server/tgt/ and server/legacy/ may know SCSI" >&2
        status=1
    done < <(grep -nE "$SCSI_NAMES" "$file")
done
exit "$status"
