#!/bin/bash
# Stores pools with the last release's programs, and lists its interface, in tests/fixtures/.
#   make test-programs && tests/compat/make_fixtures.sh [clean | crashed | degraded | migrating | encrypted | interface]...
# The files stand for what users have, so they are made once for a release and not to mend a test.
# shellcheck source=tests/scsi/lib.sh
source "$(dirname "$0")/../scsi/lib.sh"
# shellcheck source=tests/compat/lib.sh
source "$ROOT/tests/compat/lib.sh"

export TMPDIR=/tmp # labels and events keep the members' paths
PATH=$RELEASED_BIN:$PATH

# Each export has an image, which gets the same changes. The sums are of these, and so owe nothing to any reod.
# put VOLUME OFFSET LENGTH WORD, in KiB: every sector says where it belongs, and compresses well.
put() {
    seq -f "$4 of $1, sector %-$((511 - ${#4} - ${#1} - 13)).0f" $(($2 * 2)) $((($2 + $3) * 2 - 1)) >piece
    dd if=piece of="images/$1" bs=1K seek="$2" conv=notrunc status=none
    qemu-io -f raw -c "write -s piece $2k $3k" "$(url_of "$1")" >/dev/null
}

# unmap VOLUME OFFSET LENGTH, in KiB
unmap() {
    dd if=/dev/zero of="images/$1" bs=1K seek="$2" count="$3" conv=notrunc status=none
    qemu-io -f raw -d unmap -c "discard $2k $3k" "$(url_of "$1")" >/dev/null
}

# new_volume NAME [OPTION]...
new_volume() {
    ctl volume create "tank/$1" --size 2M "${@:2}"
    truncate -s 2M "images/$1"
}

# keep VOLUME@SNAPSHOT LUN
keep() {
    ctl snapshot create "tank/$1"
    ctl volume export "tank/$1" --target db --lun "$2"
    cp "images/${1%@*}" "images/$1"
}

# Alice registers the key 7 with APTPL, and reserves it as WRITE EXCLUSIVE.
reserve() {
    send "$(url_of "$1")" "$ALICE" "$READY" "5f000000000000001800 out $(printf '%016x%016x0000000001000000' 0 7)" \
        "5f010100000000001800 out $(printf '%016x%032x' 7 0)"
}

# populate MEMBERS CREATE_OPTION...
populate() {
    start_reod --cache 32M --name gateway
    make_disks "$1"
    ctl pool create tank "${@:2}" "${DISKS[@]}"
    ctl pool set tank scrub-every=off warn-at=70
    mkdir images
    new_volume db
    export_url tank/db
    put db 0 768 first
    keep db@monday 2
    put db 60 72 second
    put db 1027 9 third
    unmap db 256 128
    keep db@tuesday 3

    ctl snapshot clone tank/db@monday tank/copy
    cp images/db@monday images/copy
    export_url tank/copy
    put copy 700 100 fourth

    new_volume secret --block-size 4096
    ctl volume set tank/secret sync=standard
    echo "${FIXTURE_CHAP[1]}" >secret.txt
    ctl volume export tank/secret --chap-user "${FIXTURE_CHAP[0]}" --chap-secret-file secret.txt
    put secret 1984 64 fifth

    new_volume reserved
    export_url tank/reserved
    put reserved 0 16 sixth
    reserve reserved

    ctl volume create tank/vol --size 16M
    export_url tank/vol
    ctl pool wait tank
}

last_writes() {
    put db 5 2 last
    put db 1500 130 last
    put copy 64 12 last
}

# pack NAME [FURTHER_FILE]...
pack() {
    local member
    (cd images && sha256sum -- *) >sums
    for member in d? "${@:2}"; do fallocate --dig-holes "$member"; done
    tar -cS --owner=0 --group=0 --numeric-owner d? "${@:2}" reod/pools reod/chap catalogue sums |
        xz --lzma2=preset=9e,dict=8MiB >"$FIXTURES-$1.tar.xz"
}

test_clean() {
    populate 5 --code rdp
    last_writes
    list_catalogue >catalogue
    stop reod
    pack clean
}

test_crashed() {
    populate 3 --code raid5
    last_writes
    list_catalogue >catalogue
    put db 8 4 logged
    put copy 66 1 logged
    expect_pool tank '.dirty_bytes > 0'
    crash reod
    pack crashed
}

# The absent member, which has missed the last writes, is kept as away/d1.
test_degraded() {
    populate 4 --code rdp
    stop reod
    mkdir away
    mv d1 away
    start_reod --cache 32M --name gateway
    wait_for pool_is tank '.state == "degraded"'
    last_writes
    list_catalogue >catalogue
    stop reod
    pack degraded away/d1
}

# From raid5 to xcode. The job is paused, so that a test sees both layouts for as long as it likes.
test_migrating() {
    populate 3 --code raid5
    ctl pool set tank migrate-max=256K
    ctl pool migrate tank --code xcode --add "$(new_disk d3)" --add "$(new_disk d4)"
    wait_for job_passed migrate 20
    ctl job pause "$(query '.jobs[] | select(.kind == "migrate").id' pool show tank)"
    last_writes
    expect_pool tank '[.layouts[] | select(.used_bytes > 0)] | length == 2'
    list_catalogue >catalogue
    stop reod
    pack migrating
}

# By today's programs: what the last release cannot store. Ciphertext does not compress, so there is little data.
test_encrypted() {
    local PATH=$BIN:$PATH
    nbd_option
    start_reod --cache 32M --name gateway "$NBD_OPTION"
    make_disks 2
    ctl pool create tank --code mirror "${DISKS[@]}" --encryption-key-file <(echo "$FIXTURE_KEY")
    ctl volume create tank/db --size 1M --reserve
    ctl volume set tank/db iops-max=5000 bandwidth-max=1G label.team=billing
    qemu-io -f raw -c 'write -P 1 0 8k' "$(nbd_url tank/db)"
    ctl snapshot create tank/db@monday
    ctl snapshot hold tank/db@monday audit
    nbd_url tank/db@monday
    qemu-io -f raw -c 'write -P 2 4k 4k' "$(nbd_url tank/db)"
    ctl host create kvm --initiator "$ALICE" --chap-user "${FIXTURE_CHAP[0]}" --chap-secret-file <(echo "${FIXTURE_CHAP[1]}")
    ctl volume export tank/db --allow-host kvm
    query .token token create watcher --role read-only >watcher.token
    crash reod
    fallocate --dig-holes d0
    fallocate --dig-holes d1
    tar -cS --owner=0 --group=0 --numeric-owner d? reod/pools reod/keyring.json watcher.token |
        xz --lzma2=preset=9e,dict=8MiB >"$ROOT/tests/fixtures/encrypted.tar.xz"
}

test_interface() {
    # shellcheck source=tests/compat/interface.sh
    source "$ROOT/tests/compat/interface.sh"
    list_interface >"$FIXTURES-interface.txt"
}

run_tests "$@"
