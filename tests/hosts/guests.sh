#!/bin/bash
# The manual's way from a pool to a running guest, for QEMU and for libvirt. The guests are emulated.
# shellcheck source=tests/cluster/lib.sh
source "$(dirname "$0")/../cluster/lib.sh"
# shellcheck source=tests/vm/guest.sh
source "$ROOT/tests/vm/guest.sh"
# shellcheck source=tests/hosts/recipes.sh
source "$ROOT/tests/hosts/recipes.sh"

import_image() {
    cp "$BIN/../hosts/debian.qcow2" .
    follow images.md 'A qcow2 image'
}

# open_console COMMAND: its standard input and output are the guest's serial line.
open_console() {
    mkfifo console
    exec {CONSOLE}<>console
    start vm bash -ec "exec <console; $1"
    wait_until_ready vm grep -aq '@0 ended' vm.log
}

# float_to GATEWAY: a relay stands for a floating address.
float_to() {
    [[ -z ${PIDS[relay]:-} ]] || crash relay
    IGNORES_SIGTERM+=(relay)
    start relay socat "TCP-LISTEN:$FLOATING_PORT,bind=127.0.0.1,reuseaddr,nodelay,fork" \
        "TCP:127.0.0.1:${ISCSI_PORT[$1]},nodelay"
    wait_until_ready relay is_listening "$FLOATING_PORT"
}

wait_for_more_files() {
    guest "goal=\$((\$(wc -l </dev/written) + 3)); until [ \$(wc -l </dev/written) -ge \$goal ]; do sleep 0.2; done"
}

# expect_sound_root VOLUME: the guest has written /data, and made its root read-only.
expect_sound_root() {
    guest "if dmesg | grep -E 'I/O error|EXT4-fs error'; then exit 1; fi"
    qemu-img convert -f raw -O raw "$(query .url volume show "$1")" disk.raw
    e2fsck -fn "disk.raw?offset=$((64 << 20))"
}

test_a_guest_of_qemu_writes_through_failovers() {
    local commands
    cluster_up
    GATEWAY=g2 FLOATING_PORT=$(free_port)
    import_image
    float_to g2
    commands=$(recipe initiators.md 'QEMU and Linux' "s|-accel kvm|-accel tcg -nic none|; s|^qemu-system|exec &|
        s|^url=.*|&; url=\${url/:${ISCSI_PORT[g2]}/:$FLOATING_PORT}|")
    REO_STATE_DIR=$T/g2 open_console "$commands"
    guest "head -c 1048576 /dev/urandom >/seed; : >/dev/written"
    guest "(until [ -e /dev/enough ]; do cp /seed /data/\$((i += 1, i % 60)); sync; echo >>/dev/written; done; : >/dev/over) &"
    wait_for_more_files

    # The owner goes, while the guest is on the other gateway.
    owner_is g1
    crash g1
    wait_for owner_is g2
    wait_for_more_files
    gateway_up g1
    wait_for gateways_are_up g1 2

    # Then the guest's own gateway, which now owns the pool.
    crash g2
    float_to g1
    GATEWAY=g1
    wait_for owner_is g1
    wait_for_more_files

    guest ": >/dev/enough; until [ -e /dev/over ]; do sleep 0.1; done; mount -o remount,ro /"
    guest "echo 3 >/proc/sys/vm/drop_caches; for file in /data/*; do cmp /seed \$file; done"
    expect_sound_root tank/web
    qemu-img compare debian.qcow2 "$(export_url tank/debian)"
}

user_virsh() {
    "${RUN_AS[@]}" virsh "$@"
}

destroy_guest() {
    user_virsh destroy app
}

# A user's own libvirtd, which keeps all its files in $T.
start_libvirtd() {
    export HOME=$T XDG_RUNTIME_DIR=$T/run XDG_CONFIG_HOME=$T/config XDG_CACHE_HOME=$T/cache
    export LIBVIRT_DEFAULT_URI=qemu:///session LIBVIRT_AUTOSTART=0
    mkdir -p run config/libvirt
    echo 'stdio_handler = "file"' >config/libvirt/qemu.conf
    if ((EUID == 0)); then
        mkdir bin
        cp "$BIN/reoctl" bin/
        PATH=$T/bin:$PATH
        chown -R 65534:65534 "$T"
        RUN_AS=(setpriv --reuid 65534 --regid 65534 --clear-groups)
    fi
    start libvirtd "${RUN_AS[@]}" libvirtd
    wait_until_ready libvirtd user_virsh version
    AT_EXIT+=(destroy_guest)
}

test_libvirt_boots_from_a_pool_and_attaches_a_disk_with_chap() {
    local url
    serve raid5 3 1M
    import_image
    start_libvirtd
    follow initiators.md libvirt "s|domain type='kvm'|domain type='qemu'|; s|virsh start app|& --paused|"
    open_console "${RUN_AS[*]} virsh resume app; exec socat - $(user_virsh ttyconsole app),rawer"
    guest "cp /bin/busybox /data/; mount -o remount,ro /"

    follow initiators.md 'A libvirt disk with CHAP'
    guest "until [ -b /dev/sdb ]; do sleep 0.1; done; head -c 4096 /dev/zero | tr '\\0' A | dd of=/dev/sdb conv=fsync"
    url=$(query .url volume show tank/data)
    expect_failure 'Authentication failure' qemu-img info "$url"
    LIBISCSI_CHAP_USERNAME=app LIBISCSI_CHAP_PASSWORD=$(<chap-secret) qemu-io -r -f raw -c 'read -P 65 0 4k' "$url"
    expect_sound_root tank/app
    debugfs -R 'cat /data/busybox' "disk.raw?offset=$((64 << 20))" | cmp - /bin/busybox

    ctl volume export tank/debian --target kvm
    user_virsh pool-refresh tank
    expect_match "$(user_virsh vol-list tank)" 'unit:0:0:2'
}

run_tests "$@"
