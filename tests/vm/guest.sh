# shellcheck shell=bash disable=SC2034
# A virtual machine that takes commands on its serial console, where console.sh runs them.

PATIENCE=300
STEP=0

# boot IMAGE_DIRECTORY KERNEL_ARGUMENTS QEMU_OPTION...
boot() {
    rm -f console vm.log
    mkfifo console
    exec {CONSOLE}<>console
    # shellcheck disable=SC2016
    start vm sh -c 'exec "$@" <console' - qemu-system-x86_64 -accel tcg -display none -monitor none -serial stdio \
        -no-reboot -kernel "$1/kernel" -initrd "$1/initrd" \
        -append "console=ttyS0 no_timer_check loglevel=5 panic=-1 $2" "${@:3}"
    wait_until_ready vm grep -aq '@0 ended' vm.log
}

# guest COMMAND: fails unless it succeeds there.
guest() {
    echo "guest: $*"
    echo "$((++STEP)) $*" >&"$CONSOLE"
    wait_until_ready vm grep -aq "@$STEP ended [0-9]" vm.log
    grep -aq "@$STEP ended 0" vm.log || fail "in the guest: $*"
}

used_below() {
    (($(query .used_bytes volume show tank/vol) < $1))
}

more_files_written() {
    guest "n=\$(wc -l </log); until [ \$(wc -l </log) -gt \$((n + 2)) ]; do sleep 0.5; done"
}

# The guest copies /seed to /mnt/f0 and further files, and syncs each, until stop_writing.
start_writing() {
    guest ": >/log; (until [ -e /enough ]; do cp /seed /mnt/f\$((i += 1, i % 40)); sync; echo >>/log; done; : >/over) &"
    more_files_written
}

stop_writing() {
    guest ": >/enough; until [ -e /over ]; do sleep 0.1; done"
}

expect_no_io_errors() {
    guest "if dmesg | grep -E 'I/O error|EXT4-fs error'; then exit 1; fi"
}
