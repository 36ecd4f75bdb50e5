#!/bin/bash
# Members are pulled, return and are replaced, under a verified load.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

# Leaves the rebuild of d1 onto "new" crawling, some way in.
begin_slow_rebuild() {
    serve rdp 6 "${1:-96M}"
    load --fill --no-verify "$URL"
    ctl pool set tank drills=on rebuild-min=1M rebuild-max=1M
    start_load --rate 300 "$URL"
    ctl member pull tank "$T/d1"
    wait_for_load 50
    ctl member replace tank "$T/d1" "$(new_disk new)"
    wait_for job_passed rebuild 0
}

# end_rebuild MEMBER MEMBER: afterwards the pool must do without these two.
end_rebuild() {
    ctl pool set tank rebuild-max=10G
    wait_for pool_is tank '.state == "healthy"'
    wait_for_load 50
    stop_load
    expect_whole 2
    expect_data_without "$@"
}

test_one_pull() {
    begin_slow_rebuild
    expect_pool tank '.state == "degraded" and .survives == 1'
    wait_for pool_is tank 'any(.jobs[]; .bytes_per_second > 0 and .seconds_left > 0)'
    expect_match "$(ctl status || true)" 'rebuild +\[[#.]+\] +[0-9]+% .*B/s .* left'
    end_rebuild d0 d4
}

test_second_pull_in_mid_rebuild() {
    begin_slow_rebuild
    ctl member pull tank "$T/d4"
    expect_pool tank '.survives == 0'
    wait_for_load 100
    ctl member replace tank "$T/d4" "$(new_disk newer)"
    end_rebuild d0 d2
}

test_bad_sectors_in_mid_rebuild() {
    begin_slow_rebuild
    ctl member fault tank "$T/d3" bad-sectors=2%
    ctl pool set tank rebuild-max=10G
    wait_for pool_is tank 'all(.jobs[]; .ended > 0)'
    expect_json "$(member_field tank "$T/d3" .errors)" '.read > 0'
    ctl member fault tank "$T/d3" none
    ctl member clear tank "$T/d3"
    end_rebuild d0 d3
}

test_kill_at_half_way() {
    begin_slow_rebuild 256M
    ctl pool set tank "rebuild-max=$(query '.jobs[0].total_bytes / 8 | floor' pool show tank)"
    wait_for job_passed rebuild 50
    crash reod
    start_reod --cache 32M
    wait_for job_passed rebuild 0
    job_passed rebuild 35 || fail 'the rebuild did not resume near half way'
    end_rebuild d0 d4
}

test_spare_is_taken_and_wait_draws_a_bar() {
    serve raid5 4
    load --fill "$URL"
    ctl spare add tank "$(new_disk spare)"
    ctl pool set tank rebuild-delay=1s
    ctl member pull tank "$T/d1"
    wait_for pool_is tank '.state == "healthy"'
    expect_equal "$(member_field tank "$T/spare" .state)" ok
    ctl pool set tank rebuild-min=16M rebuild-max=16M
    script -qec "reoctl member replace tank $T/d2 $(new_disk new) --wait" /dev/null >screen
    expect_match "$(cat screen)" '\[#+\.+\] +[0-9]+%'
    expect_json "$(grep -oE '[0-9]+%' screen | tr -d % | jq -s max)" '. <= 100'
    expect_data_without d0
}

test_unrecoverable_stripes_are_listed_and_the_rest_is_saved() {
    local sector offset length
    serve raid5 4
    load --fill "$URL"
    qemu-img convert -f raw -O raw "$URL" before
    stop reod
    # The same 4 KiB of data is found on its member, and damaged while another member is gone.
    sector=$(od -An -v -tx1 -j 32M -N 32 before | tr -d ' \n')
    for disk in "${DISKS[@]}"; do
        offset=$(perl -0777 -sne 'print index($_, pack("H*", $bytes))' -- -bytes="$sector" "$disk")
        ((offset < 0)) || break
    done
    dd if=/dev/urandom of="$disk" bs=4096 count=1 seek=$((offset / 4096)) conv=notrunc status=none
    [[ $disk == "$T/d0" ]] && gone=$T/d1 || gone=$T/d0
    rm "$gone"
    start_small_reod
    ctl member replace tank "$gone" "$(new_disk new)" --wait || true
    ctl pool wait tank || true
    expect_pool tank '[.jobs[] | select(.kind == "rebuild")] | length == 1 and .[0].ended > 0'
    expect_pool tank '.lost_bytes > 0 and .lost_bytes <= 8192'
    expect_json "$(ctl --json pool errors tank)" 'any(.items[]; .offset <= 33554432 and 33554432 < .offset + .length)'
    # Exactly the listed blocks fail, and once they are written again everything is as it was.
    while read -r offset length; do
        expect_match "$(qemu-io -f raw -c "read $offset $length" "$URL" 2>&1 || true)" 'read failed'
        dd if=before of=piece iflag=skip_bytes,count_bytes skip="$offset" count="$length" status=none
        qemu-io -f raw -c "write -s piece $offset $length" "$URL"
    done < <(query '.items[] | "\(.offset) \(.length)"' pool errors tank)
    load "$URL"
}

test_only_used_stripes_are_rebuilt() {
    serve rdp 6 1G 512M
    load --fill --no-verify --size "$(query '(.capacity_bytes / 10 / 1048576 | ceil) * 1048576' pool show tank)" "$URL"
    ctl pool wait tank
    ctl member pull tank "$T/d1"
    ctl member replace tank "$T/d1" "$(new_disk new 512M)" --wait
    expect_json "$(member_field tank "$T/new" .)" '.written_bytes > 0 and .written_bytes <= 0.15 * .size_bytes'
    expect_data_without d0 d2
}

test_returning_member_gets_only_what_it_missed() {
    local before moved
    serve mirror 2 256M 512M
    load --fill --no-verify --offset 32M "$URL"
    ctl pool wait tank
    ctl member pull tank "$T/d1"
    LOAD=missed load --fill --no-verify --size 32M "$URL"
    ctl pool wait tank
    before=$(member_field tank "$T/d1" .written_bytes)
    ctl member insert tank "$T/d1"
    ctl pool wait tank
    moved=$(($(member_field tank "$T/d1" .written_bytes) - before))
    expect_json "$moved" '. >= 32 * 1048576 and . <= 128 * 1048576'
    expect_data_without d0
    LOAD=missed load "$URL"
}

# rebuild_reads OLD NEW: prints the bytes that all members are read for.
rebuild_reads() {
    local before
    local total="[.members[] | select(.location != \"$1\").read_bytes] | add"
    ctl pool wait tank >/dev/null
    before=$(query "$total" pool show tank)
    ctl member pull tank "$1" >/dev/null
    ctl member replace tank "$1" "$2" --wait >/dev/null
    echo $(($(query "$total" pool show tank) - before))
}

test_half_parity_shortens_a_rebuild() {
    local without with
    serve raid5 9 192M
    load --fill --no-verify "$URL"
    restart_reod
    without=$(rebuild_reads "$T/d1" "$(new_disk new)")
    ctl pool set tank spp=half
    expect_pool tank '.problems[0].text | contains("no idle spare")'
    ctl spare add tank "$(new_disk spare)"
    ctl pool wait tank
    expect_pool tank '.problems == []'
    restart_reod
    with=$(rebuild_reads "$T/d2" "$(new_disk newer)")
    echo "read $with bytes with half parity, and $without without"
    expect_json "$with" ". <= 0.6 * $without"
    expect_data_without d0
}

run_tests "$@"
