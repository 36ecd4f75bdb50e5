#!/bin/bash
# The package on a Debian machine with systemd and SCSI disks, run as the manual says. The machine is its own initiator,
# and has no network.
# shellcheck disable=SC2016
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/../e2e/lib.sh"
# shellcheck source=tests/e2e/manual.sh
source "$ROOT/tests/e2e/manual.sh"
# shellcheck source=tests/vm/guest.sh
source "$ROOT/tests/vm/guest.sh"

IMAGE=${BIN%/bin}/vm-server
LUN='/dev/disk/by-path/*:tank.db.*-lun-1'

# follow PAGE HEADING [SED_ADDRESS]
follow() {
    local commands command
    commands=$(manual_commands "$1" "$2" | sed -n "${3:-}p")
    while read -r command; do guest "$command"; done <<<"${commands:?}"
}

# power_on MACHINE DISK...
power_on() {
    local disk options=(-m 1536 -smp 2 -nic none -device virtio-scsi-pci)
    [[ -e $1.qcow2 ]] || qemu-img create -q -f qcow2 -F raw -b "$IMAGE/disk" "$1.qcow2"
    mkdir -p build && cp "${BIN%/bin}"/reo_*.deb build/ && tar -cf package.tar build
    options+=(-drive "file=$1.qcow2,if=virtio" -drive 'file=package.tar,if=virtio,format=raw')
    for disk in "${@:2}"; do
        options+=(-drive "file=$disk,if=none,id=${disk##*/},format=raw" -device "scsi-hd,drive=${disk##*/},serial=${disk##*/}")
    done
    boot "$IMAGE" 'root=/dev/vda rw quiet' "${options[@]}"
}

# new_machine MACHINE DISK...
new_machine() {
    power_on "$@"
    guest 'tar -xf /dev/vdb'
    follow install.md 'As a Debian package' '/^make/!'
    follow install.md 'The services' '/systemctl/'
}

power_off() {
    echo "0 poweroff" >&"$CONSOLE"
    finish vm
}

log_in() {
    guest "iscsiadm -m discovery -t st -p 127.0.0.1; iscsiadm -m node --login; until ls $LUN; do sleep 1; done"
}

start_writing() {
    guest ': >/log; (until [ -e /enough ]; do cp /mnt/seed /mnt/f$(($(wc -l </log) % 9)); sync -f /mnt; echo >>/log; done; : >/over) &'
}

writing_goes_on() {
    guest 'n=$(wc -l </log); until [ $(wc -l </log) -gt $((n + 2)) ]; do sleep 0.5; done'
}

stop_writing() {
    guest ': >/enough; until [ -e /over ]; do sleep 0.1; done; umount /mnt; iscsiadm -m node --logout'
    guest 'if dmesg | grep -E "EXT4-fs error|Buffer I/O error"; then exit 1; fi'
}

expect_files() {
    log_in
    guest "e2fsck -fn $LUN; mount $LUN /mnt; diff -r /usr/share/doc/reo /mnt/reo"
    guest 'for file in /mnt/f?; do cmp /mnt/seed $file; done; umount /mnt; iscsiadm -m node --logout'
}

unplug_and_replug() {
    guest "echo 1 >/sys/block/$1/device/delete; until reoctl status | grep DEGRADED; do sleep 1; done"
    writing_goes_on
    guest 'for host in /sys/class/scsi_host/*; do [ $(cat $host/proc_name) != virtio_scsi ] || echo - - - >$host/scan; done'
    guest 'until reoctl status | grep "survives 2"; do sleep 1; done'
    guest 'for disk in /dev/sd?; do reoctl member clear tank $disk || true; done; reoctl status'
}

test_the_operations_page_from_one_machine_to_the_next() {
    local heading reversed
    make_disks 9 1G
    new_machine old "${DISKS[@]}"
    follow operations.md Start
    log_in
    guest "mkfs.ext4 -q $LUN 256M; mount $LUN /mnt; cp -r /usr/share/doc/reo /mnt; head -c 1M /dev/urandom >/mnt/seed"
    start_writing
    for heading in Watch 'Replace a disk' Grow Migrate; do follow operations.md "$heading"; done
    unplug_and_replug sdd
    guest 'dpkg -i build/reo_*.deb'
    for _ in 1 2 3; do
        follow operations.md Upgrade
        writing_goes_on
    done
    guest 'systemctl kill --kill-whom=main -s KILL reod'
    writing_goes_on
    stop_writing

    # A power cut, after which the disks have other names.
    guest sync
    crash vm
    mapfile -t reversed < <(printf '%s\n' "${DISKS[@]}" | tac)
    power_on old "${reversed[@]}"
    guest 'reoctl status | grep "survives 2"'
    expect_files
    follow operations.md Restore
    follow operations.md 'Move to a new machine' 1
    power_off

    new_machine new "${DISKS[@]}"
    follow operations.md 'Move to a new machine' '1!'
    expect_files
}

test_a_node_a_file_member_and_an_alert_work_within_the_units() {
    make_disks 2 1G
    new_machine one "${DISKS[@]}"
    guest 'umask 077; head -c 32 /dev/urandom | base64 >/etc/reo/key; mkdir /srv/reo; truncate -s 1G /srv/reo/file'
    guest 'if systemctl start reo-node; then exit 1; fi'
    guest 'echo DISKS=d0=/dev/sda >>/etc/reo/reo-node.env; systemctl enable --now reo-node'
    guest "printf '#!/bin/sh\\nlogger -t alert \"\$@\"\\n' >/usr/local/bin/alert; chmod +x /usr/local/bin/alert"
    guest 'echo keyfile = /etc/reo/key >>/etc/reo/reod.conf; if systemctl restart reod; then exit 1; fi'
    guest 'sed -i s/^keyfile/key-file/ /etc/reo/reod.conf; echo alert-command = /usr/local/bin/alert >>/etc/reo/reod.conf'
    guest 'systemctl restart reod; reoctl pool create tank --code raid5 reo://127.0.0.1:7361/d0 /dev/sdb /srv/reo/file'
    guest 'reoctl volume create tank/db --size 1G; reoctl volume export tank/db --allow 127.0.0.1'
    log_in
    guest "mkfs.ext4 -q $LUN 64M; iscsiadm -m node --logout; reoctl pool scrub tank --wait; reoctl status"
    guest 'until journalctl -t alert | grep "job-done tank"; do sleep 1; done'
    guest 'apt-get -qy purge reo; test -s /var/lib/reo/token; if grep -xE "reod|reo-node|tgtd" /proc/*/comm; then exit 1; fi'
}

run_tests "$@"
