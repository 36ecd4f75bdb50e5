#!/bin/bash
# A guest whose root file system is a clone of an imported image, through QEMU's own clients, while gateways die.
# shellcheck source=tests/cluster/lib.sh
source "$(dirname "$0")/../cluster/lib.sh"
# shellcheck source=tests/vm/guest.sh
source "$ROOT/tests/vm/guest.sh"

IMAGE=$BIN/../vm/disk.qcow2

# clone_of_image EXPORT_FUNCTION: brings the image in over that protocol, and leaves a clone of it at $URL.
clone_of_image() {
    empty_cluster_up nbd_gateway_up
    GATEWAY=g1
    ctl pool create tank --code rdp "${MEMBERS[@]}" >/dev/null
    ctl volume create tank/image --size "$(qemu-img info --output json "$IMAGE" | jq '."virtual-size"')" >/dev/null
    IMAGE_URL=$("$1" tank/image)
    qemu-img convert -n --target-is-zero -f qcow2 -O raw "$IMAGE" "$IMAGE_URL"
    ctl snapshot create tank/image@gold >/dev/null
    ctl snapshot clone tank/image@gold tank/guest >/dev/null
    ctl volume set tank/guest sync=standard >/dev/null
    URL=$("$1" tank/guest)
    owner_is g1
}

# First the guest loses its connection with the owner, g1, and finds a gateway that forwards. Then it keeps its
# connection while the owner, g2, dies.
write_through_failovers() {
    guest "head -c 2097152 /dev/urandom >/seed"
    start_writing
    crash g1
    wait_for owner_is g2
    nbd_gateway_up g1
    more_files_written
    owner_is g2
    crash g2
    wait_for owner_is g1
    more_files_written
    stop_writing
}

# What the pool holds is checked from outside, once the guest is gone.
expect_clean_disk() {
    expect_no_io_errors
    guest "killall iscsid; until mount -o remount,ro /; do sleep 0.2; done"
    stop vm
    qemu-img convert -f raw -O raw "$URL" disk.raw
    e2fsck -fn disk.raw
    debugfs -R 'rdump /mnt /seed .' disk.raw
    local copies=(mnt/f*) copy
    ((${#copies[@]} >= 9)) || fail "the guest has left only ${#copies[@]} files"
    for copy in "${copies[@]}"; do cmp seed "$copy"; done
    qemu-img compare -f qcow2 -F raw "$IMAGE" "$IMAGE_URL"
}

# run_guest DRIVE_OPTIONS
run_guest() {
    boot "$BIN/../vm" disk=/dev/vda -m 512 -nic user,model=virtio-net-pci -drive "if=virtio,format=raw,cache=none,$1"
    guest "grep '^/dev/vda / ext4' /proc/mounts"
    write_through_failovers
    expect_clean_disk
}

test_iscsi() {
    clone_of_image export_url
    run_guest "file=$URL"
}

test_nbd() {
    clone_of_image nbd_url
    run_guest "file=$URL,file.reconnect-delay=120"
}

run_tests "$@"
