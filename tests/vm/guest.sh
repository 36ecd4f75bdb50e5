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
