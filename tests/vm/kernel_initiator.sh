#!/bin/bash
# The Linux kernel's initiator, from login to a clean fsck. 10.0.2.2 is this machine's loopback in the guest.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/../e2e/lib.sh"
# shellcheck source=tests/vm/guest.sh
source "$ROOT/tests/vm/guest.sh"

log_in() {
    local secret=open-sesame-1234 node="/tools/iscsiadm -m node" auth="-o update -n node.session.auth"
    echo "$secret" >secret
    ctl target set tank/vol --allow-initiator iqn.2026-01.test:guest --chap-user guest --chap-secret-file secret >/dev/null
    guest "/tools/iscsiadm -m discovery -t sendtargets -p 10.0.2.2:${ISCSI_PORT[reod]} | grep tank.vol"
    # Discovery names the portal as reod sees it, which is not how the guest reaches it.
    guest "$node -o delete; $node -o new -T $(cut -d/ -f4 <<<"$URL") -p 10.0.2.2:${ISCSI_PORT[reod]}"
    guest "if $node --login; then exit 1; fi"
    guest "$node $auth.authmethod -v CHAP; $node $auth.username -v guest; $node $auth.password -v $secret"
    guest "$node --login; until [ -b /dev/sda ]; do sleep 0.1; done"
}

write_through_restarts() {
    start_writing
    crash reod
    URL='' start_small_reod
    more_files_written
    URL='' restart_reod
    more_files_written
    stop_writing
    guest "umount /mnt; echo 3 >/proc/sys/vm/drop_caches"
}

# run_ext4 BLOCK_SIZE SYNC CACHE_TYPE
run_ext4() {
    start_small_reod
    make_disks 5 512M
    ctl pool create tank --code rdp "${DISKS[@]}" >/dev/null
    ctl volume create tank/vol --size 256M --block-size "$1" >/dev/null
    ctl volume set tank/vol "sync=$2" >/dev/null
    URL=$(export_url tank/vol)
    boot "$BIN/../vm" '' -m 512 -nic user,model=virtio-net-pci
    log_in
    guest "cd /sys/block/sda; grep -x $1 queue/logical_block_size; grep -x 4096 queue/physical_block_size"
    guest "grep -x '$3' /sys/block/sda/queue/write_cache; grep naa.652454f /sys/block/sda/device/wwid"
    guest "/tools/sg_persist -n -o -G -Z -S 7 /dev/sda; /tools/sg_persist -n -o -R -T 1 -K 7 /dev/sda"

    guest "/tools/mke2fs -q -t ext4 -b 4096 /dev/sda; mount -t ext4 /dev/sda /mnt; cp -r /lib /tools /mnt"
    guest "head -c 4194304 /dev/urandom >/seed; for i in \$(seq 24); do cat /seed; done >/mnt/big; sync"
    ! used_below $((96 << 20)) || fail "the file takes no room"
    guest "rm /mnt/big; sync; /tools/fstrim -v /mnt"
    wait_for used_below $((64 << 20))

    ctl volume resize tank/vol --size 512M >/dev/null
    guest "touch /mnt/nudge; sync; dmesg | grep -i 'capacity data has changed'"
    guest "echo 1 >/sys/block/sda/device/rescan; /tools/resize2fs /dev/sda"
    guest "[ \$(df -m /mnt | awk 'NR == 2 { print \$2 }') -gt 400 ]"

    write_through_restarts
    guest "/tools/sg_persist -n -i -r /dev/sda | grep 'Write Exclusive'"
    guest "/tools/e2fsck -fn /dev/sda"
    guest "mount -t ext4 /dev/sda /mnt; for f in /mnt/f*; do cmp /seed \$f; done; diff -r /tools /mnt/tools; umount /mnt"
    expect_no_io_errors
    guest "/tools/iscsiadm -m node --logout"
}

test_512e() {
    run_ext4 512 always 'write through'
}

test_4kn() {
    run_ext4 4096 standard 'write back'
}

# Linux numbers a LUN above 255 with its addressing method, so 257 is 16641.
test_a_high_lun_reaches_its_own_volume() {
    serve raid5 3 16M
    ctl volume create tank/high --size 32M >/dev/null
    local high
    high=$(query .url volume export tank/high --target vol --lun 257)
    boot "$BIN/../vm" '' -m 512 -nic user,model=virtio-net-pci
    log_in
    guest "until [ -b /dev/sdb ]; do sleep 0.1; done"
    guest "disk=/dev/\$(ls /sys/class/scsi_device/*:16641/device/block); head -c 4096 /dev/zero | tr '\\0' A >\$disk; sync"
    guest "/tools/iscsiadm -m node --logout"
    ctl target set tank/vol --any-initiator --no-chap >/dev/null
    qemu-io -f raw -c 'read -P 65 0 4k' "$high"
    qemu-io -f raw -c 'read -P 0 0 4k' "$URL"
}

run_tests "$@"
