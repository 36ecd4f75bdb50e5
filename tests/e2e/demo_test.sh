#!/bin/bash
# A new user's first steps: `make run`, and a real file system through the LUN that it prints.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

start_demo() {
    rm -f demo.log
    start demo make -C "$ROOT" run DEMO_DIR="$T/demo"
    wait_until_ready demo grep -q Ctrl-C demo.log
    URL=$(grep -om1 'iscsi://.*' demo.log)
}

stop_demo() {
    kill -TERM "${PIDS[demo]}"
    finish demo || true # make reports the signal as its own end
    expect_failure . iscsi-inq "$URL"
}

make_ext4() {
    rm -rf files image
    cp -r "$ROOT/reo" files
    head -c 20M /dev/urandom >files/noise
    mke2fs -q -t ext4 -d files image 48M >/dev/null
}

write_image() {
    qemu-img convert -n -f raw -O raw image "$URL"
}

expect_image() {
    qemu-img compare -q -f raw -F raw image "$URL"
}

test_ext4_round_trip() {
    local GATEWAY=demo/state first_url
    # The port that the demo would like is taken.
    start_plain_tgt "$(new_disk other)"
    DEMO_API_PORT=$(free_port)
    export DEMO_ISCSI_PORT=$PLAIN_PORT DEMO_API_PORT
    start_demo
    first_url=$URL
    [[ $URL != *:$PLAIN_PORT/* ]] || fail 'the demo claims a port that is taken'
    expect_match "$(cat demo.log)" 'iscsiadm -m node -T iqn'
    if grep -qw avx2 /proc/cpuinfo; then expect_match "$(query .kernel code show rdp --width 6)" avx; fi
    make_ext4
    write_image
    expect_image

    stop_demo
    start_demo
    expect_equal "$URL" "$first_url"
    expect_image

    ctl member pull demo "$T/demo/disk1"
    ctl member pull demo "$T/demo/disk4"
    expect_pool demo '.state == "degraded" and .survives == 0'
    expect_image
    make_ext4
    write_image
    stop_demo
    rm demo/disk{1,4}
    start_demo
    expect_image
    qemu-img dd -f raw -O raw bs=1M count=48 "if=$URL" of=copy
    e2fsck -fn copy
    stop_demo
}

run_tests "$@"
