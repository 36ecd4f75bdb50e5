#!/bin/bash
# The page on moving images, command by command.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/../e2e/lib.sh"
# shellcheck source=tests/e2e/loops.sh
source "$ROOT/tests/e2e/loops.sh"
# shellcheck source=tests/hosts/recipes.sh
source "$ROOT/tests/hosts/recipes.sh"

DATA_BYTES=$((2 << 20))

# A file with $DATA_BYTES of data. Its zeroes are written out, as on a device, and it ends in the middle of a page.
make_source() {
    {
        head -c 1M /dev/urandom
        head -c 20M /dev/zero
        head -c 1M /dev/urandom
        head -c $(((2 << 20) + 512)) /dev/zero
    } >source.raw
}

expect_thin_copy() {
    expect_json "$(ctl --json volume show "$1")" ".used_bytes == $DATA_BYTES and .url == null"
    qemu-img compare -f raw -F raw source.raw "$(export_url "$1")"
}

test_a_qcow2_image_moves_in_and_out() {
    serve raid5 3 1M
    make_source
    qemu-img convert -S 0 -f raw -O qcow2 source.raw debian.qcow2
    follow images.md 'A qcow2 image'
    expect_thin_copy tank/debian

    follow images.md 'Out again'
    qemu-img compare -f raw -F qcow2 source.raw out.qcow2
    expect_json "$(qemu-img map --output json out.qcow2)" "map(select(.data).length) | add == $DATA_BYTES"

    # Over old data, as the page says.
    qemu-io -f raw -c 'write -P 1 0 8M' "$(export_url tank/debian)"
    ctl volume unexport tank/debian
    follow images.md 'A qcow2 image' '/volume create/d; s/--target-is-zero//'
    expect_thin_copy tank/debian
}

test_a_block_device_moves_in() {
    attach_devices
    serve raid5 3 1M
    make_source
    attach_loop db --read-only source.raw
    follow images.md 'An LVM volume' 's|/dev/vg0/|dev/|'
    expect_thin_copy tank/db
}

test_another_servers_lun_moves_in() {
    serve raid5 3 1M
    make_source
    start_plain_tgt "$T/source.raw"
    follow images.md "Another server's LUN" "s|^old=.*|old=$PLAIN_URL|"
    expect_thin_copy tank/mail
}

run_tests "$@"
