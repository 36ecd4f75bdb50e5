# shellcheck shell=bash
# Loop devices on a test's files, which only root may make. For tests that source this after lib.sh.

DEVICES=() LOOPS=()

detach_devices() {
    ! mountpoint -q "$T/mounted" || umount --lazy "$T/mounted" # a member may be open in it
    ((${#LOOPS[@]} == 0)) || losetup --detach "${LOOPS[@]}" # each goes when its last user does
}

# attach_devices SECTOR_BYTES...: one for each, left in DEVICES. They are links in a directory of their own,
# because reod looks for an absent member among its neighbours.
attach_devices() {
    local bytes
    if [[ ! -w /dev/loop-control ]]; then
        echo "skipped: this user cannot make loop devices"
        exit
    fi
    AT_EXIT+=(detach_devices)
    mkdir dev
    for bytes; do
        LOOPS+=("$(losetup --find --show --sector-size "$bytes" "$(new_disk "image${#DEVICES[@]}")")")
        DEVICES+=("$T/dev/${#DEVICES[@]}")
        ln -s "${LOOPS[-1]}" "${DEVICES[-1]}"
    done
}

# attach_loop NAME LOSETUP_ARGUMENT...: one more, as $T/dev/NAME.
attach_loop() {
    LOOPS+=("$(losetup --find --show "${@:2}")")
    ln -s "${LOOPS[-1]}" "dev/$1"
}

# add_partition NAME NUMBER START_SECTOR: 280 MiB of the last loop device, as $T/dev/NAME.
add_partition() {
    /usr/bin/python3 "$ROOT/tests/e2e/add_partition.py" "${LOOPS[-1]}" "$2" "$3" $((280 * 2048))
    if [[ ! -b ${LOOPS[-1]}p$2 ]]; then
        echo "skipped: partitions do not appear in /dev here"
        exit
    fi
    ln -s "${LOOPS[-1]}p$2" "dev/$1"
}
