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

test_it_never_takes_an_nbd_export_for_a_target() {
    local url
    released serve mirror 2
    released expect_failure nbd "$BIN/reoctl" --state-dir "$T/reod" volume export tank/vol --nbd --allow 127.0.0.1
    ctl volume create tank/kept --size 16M >/dev/null
    ctl volume create tank/gone --size 16M >/dev/null
    stop reod
    nbd_option
    start_reod "$NBD_OPTION"
    url=$(nbd_url tank/kept)
    nbd_url tank/gone >/dev/null
    qemu-io -f raw -c 'write -P 3 0 4k' "$url" >/dev/null

    released restart_reod
    expect_equal "$(released query '[.items[].luns[].volume] | join(" ")' target list)" vol
    expect_equal "$(iscsi-ls "iscsi://127.0.0.1:${ISCSI_PORT[reod]}" | wc -l)" 1
    expect_match "$(released ctl status || true)" 'format that this version cannot read'
    released ctl volume delete tank/gone --yes >/dev/null
    released export_new later --allow 127.0.0.1 >/dev/null
    stop reod
    start_reod "$NBD_OPTION"
    holds "$url" 3
    expect_json "$(nbdinfo --json --list "${url%/tank/kept}")" '[.exports[]["export-name"]] == ["tank/kept"]'
    ctl status >/dev/null
}

run_tests "$@"
