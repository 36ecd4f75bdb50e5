#!/bin/bash
# The Linux kernel's NBD client, from its handshake to a clean fsck. 10.0.2.2 is this machine's loopback in the guest.
# shellcheck source=tests/cluster/lib.sh
source "$(dirname "$0")/../cluster/lib.sh"
# shellcheck source=tests/vm/guest.sh
source "$ROOT/tests/vm/guest.sh"

# run_ext4 BLOCK_SIZE SYNC CONNECTIONS: the guest is connected to g2, and g1 dies while it owns the pool.
run_ext4() {
    empty_cluster_up nbd_gateway_up
    on g1 ctl pool create tank --code rdp "${MEMBERS[@]}" >/dev/null
    GATEWAY=g2
    ctl volume create tank/vol --size 256M --block-size "$1" >/dev/null
    ctl volume set tank/vol "sync=$2" >/dev/null
    owner_is g1
    boot "$BIN/../vm" '' -m 512 -nic user,model=virtio-net-pci
    local connect="/tools/nbd-client 10.0.2.2 ${NBD_PORT[g2]} /dev/nbd0 -N tank/vol -b $1 -C $3 -t 150"
    guest "if $connect; then exit 1; fi"
    wait_for nbdinfo --size "$(nbd_url tank/vol)"
    guest "$connect; cd /sys/block/nbd0; grep -x 524288 size; grep -x 'write back' queue/write_cache"
    expect_equal "$(query '.items | length' session list)" "$3"

    guest "/tools/mke2fs -q -t ext4 -b 4096 /dev/nbd0; mount -t ext4 /dev/nbd0 /mnt; cp -r /lib /tools /mnt"
    guest "head -c 4194304 /dev/urandom >/seed; for i in \$(seq 24); do cat /seed; done >/mnt/big; sync"
    ! used_below $((96 << 20)) || fail "the file takes no room"
    guest "rm /mnt/big; sync; /tools/fstrim -v /mnt"
    wait_for used_below $((64 << 20))

    start_writing
    crash g1
    wait_for owner_is g2
    more_files_written
    stop_writing
    guest "umount /mnt; echo 3 >/proc/sys/vm/drop_caches; /tools/e2fsck -fn /dev/nbd0"
    guest "mount -t ext4 /dev/nbd0 /mnt; for f in /mnt/f*; do cmp /seed \$f; done; diff -r /tools /mnt/tools; umount /mnt"
    expect_no_io_errors
    guest "/tools/nbd-client -d /dev/nbd0"
    wait_for ctl volume unexport tank/vol --nbd
}

test_512e_on_one_connection() {
    run_ext4 512 always 1
}

test_4kn_on_four_connections() {
    run_ext4 4096 standard 4
}

run_tests "$@"
