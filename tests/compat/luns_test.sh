#!/bin/bash
# LUN numbers that the last release gave, and a pool that goes back to it.
# shellcheck source=tests/scsi/lib.sh
source "$(dirname "$0")/../scsi/lib.sh"
# shellcheck source=tests/compat/lib.sh
source "$ROOT/tests/compat/lib.sh"
need_released_programs

# holds URL BYTE
holds() {
    qemu-io -f raw -c "read -P $2 0 4k" "$1" >/dev/null
}

test_its_high_lun_is_reached_safely_from_both_releases() {
    local printed high
    released serve mirror 2
    printed=$(released export_new high --target vol --lun 257)
    released export_new gone --target vol >/dev/null
    qemu-io -f raw -c 'write -P 1 0 4k' "$URL" >/dev/null
    restart_reod
    high=$(query .url volume show tank/high)
    qemu-io -f raw -c 'write -P 2 0 4k' "$printed" >/dev/null
    holds "$URL" 1
    holds "$high" 2
    ctl volume unexport tank/gone >/dev/null

    released restart_reod
    released ctl status >/dev/null
    holds "$URL" 1
    holds "$high" 2
    restart_reod
    expect_equal "$(export_new new --target vol)" "${URL%/1}/3"
}

run_tests "$@"
