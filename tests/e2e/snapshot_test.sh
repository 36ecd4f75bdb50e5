#!/bin/bash
# Snapshots, as an initiator and a backup tool see them.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

# Its load state is kept under the snapshot's name.
take_snapshot() {
    ctl snapshot create "tank/vol@$1"
    cp load.state "$1.state"
}

test_diff_turns_the_older_snapshot_into_the_newer() {
    local offset length unmapped name
    serve rdp 4 32M
    load --fill --size 24M "$URL"
    ctl snapshot create tank/vol@old
    load --requests 60 "$URL"
    qemu-io -f raw -d unmap -c 'discard 1M 3M' -c 'discard 8196k 12k' -c 'write -P 7 2M 512' -c 'write -P 9 30M 4608' "$URL"
    ctl snapshot create tank/vol@new
    for name in old new; do qemu-img convert -f raw -O raw "$(export_url "tank/vol@$name")" "$name"; done
    ctl --json snapshot diff tank/vol@old tank/vol@new >ranges
    expect_json "$(cat ranges)" '(.items | any(.unmapped)) and ([.items[].length] | add) < 16 * 1048576'
    while read -r offset length unmapped; do
        [[ $unmapped == true ]] && name=/dev/zero || name=new
        dd if="$name" of=old iflag=skip_bytes,count_bytes oflag=seek_bytes skip="$offset" seek="$offset" \
            count="$length" bs=1M conv=notrunc status=none
    done < <(jq -r '.items[] | "\(.offset) \(.length) \(.unmapped)"' ranges)
    cmp old new
}

test_clone_and_rollback() {
    serve rdp 4 32M
    load --fill "$URL"
    take_snapshot first
    load --requests 300 "$URL"
    take_snapshot second
    ctl snapshot clone tank/vol@second tank/clone
    ctl snapshot delete tank/vol@second --yes
    LOAD=second load --requests 300 "$(export_url tank/clone)"
    ctl snapshot rollback tank/vol@first --yes
    crash reod
    start_small_reod
    LOAD=first load "$URL"
    LOAD=second load "$(query .url volume show tank/clone)"
}

test_blocks_of_a_snapshot_alone_are_healed_and_rebuilt() {
    serve raid5 4 32M
    load --fill "$URL"
    ctl snapshot create tank/vol@kept
    qemu-io -f raw -d unmap -c 'discard 0 32M' "$URL"
    URL=$(export_url tank/vol@kept)
    ctl pool set tank drills=on
    ctl pool wait tank
    ctl member fault tank "$T/d2" corruption=2%
    ctl pool scrub tank --wait
    expect_pool tank 'any(.jobs[]; .kind == "scrub" and .repaired_bytes > 100000)'
    ctl member fault tank "$T/d2" none
    ctl member clear tank "$T/d2"
    ctl member pull tank "$T/d1"
    ctl member replace tank "$T/d1" "$(new_disk new)" --wait
    expect_data_without d0
}

test_full_pool_reads_and_deletes_snapshots() {
    local empty hog
    serve mirror 2 32M
    empty=$(query .used_bytes pool show tank)
    load --fill "$URL"
    ctl snapshot create tank/vol@old
    load --fill "$URL"
    ctl volume create tank/hog --size 1G
    hog=$(export_url tank/hog)
    expect_failure 'sense code 2707' reo-bench --pattern fill --yes "$hog" # SPACE ALLOCATION FAILED
    load "$URL"
    ctl snapshot delete tank/vol@old --yes
    ctl pool wait tank
    LOAD=hog load --fill --offset 900M --size 16M "$hog"
    qemu-io -f raw -d unmap -c 'discard 0 1G' "$hog"
    ctl volume unexport tank/vol
    ctl volume delete tank/vol --yes
    ctl pool wait tank
    expect_pool tank ".used_bytes == $empty"
}

has_snapshots() {
    (($(query '.items | length' snapshot list "$1") >= $2))
}

# Two pools open at once, so one's exports have to wait for the other's.
test_an_exported_periodic_snapshot_outlasts_a_restart() {
    local pool url urls=()
    start_small_reod
    make_disks 2 256M
    ctl pool create a --code raid0 "${DISKS[0]}"
    ctl pool create b --code raid0 "${DISKS[1]}"
    for pool in a b; do
        ctl volume create "$pool/vol" --size 1M
        ctl volume set "$pool/vol" snapshot-keep=1h:1
        wait_for has_snapshots "$pool/vol" 1
        urls+=("$(export_url "$pool/vol@$(query '.items[0].name | split("@")[-1]' snapshot list "$pool/vol")")")
        ctl volume set "$pool/vol" snapshot-keep=1s:1
    done
    for pool in a b; do wait_for has_snapshots "$pool/vol" 2; done
    crash reod
    start_small_reod
    for url in "${urls[@]}"; do wait_for_lun "$url"; done
}

run_tests "$@"
