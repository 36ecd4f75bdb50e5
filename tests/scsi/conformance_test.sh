#!/bin/bash
# libiscsi's iscsi-test-cu. It counts a skipped test as passed, and one test can spoil the next, so each gets a
# process of its own, and those that may skip or fail are named here. docs/scsi.md gives the reasons.
# shellcheck source=tests/scsi/lib.sh
source "$(dirname "$0")/lib.sh"

MAY_SKIP='^(Sanitize|PreventAllow|WriteAtomic16|ReadOnly)\.|^WriteSame1..ZeroBlocks|^StartStopUnit.Simple|^Reserve6.Target'
LEFT_OUT='^GetLBAStatus.UnmapSingle|^iSCSIdatasn|^iSCSITMF.LUNResetSimpleAsync'
if pkg-config --atleast-version=1.20 libiscsi; then
    MAY_SKIP+='|^ExtendedCopy.Large|^ReceiveCopyResults.CopyStatus|^iSCSICHAP'
    LEFT_OUT+='|^iSCSISendTargets|^CompareAndWrite.InvalidDataOutSize'
fi

# check TEST
check() {
    local urls=("$URL") said
    [[ $1 != MultipathIO.* ]] || urls+=("$URL")
    said=$(iscsi-test-cu --dataloss --test "ALL.$1" "${urls[@]}" 2>&1 | tr -d '\0') || true
    expect_match "$said" '^ +tests +1 +1 +1 +0 '
    [[ $1 =~ $MAY_SKIP || ${said#*Suite:} != *'[SKIPPED]'* ]] || fail "$1 was skipped: $said"
}

# check_all EXTENDED_REGEX [GREP_OPTION]
check_all() {
    local names name
    names=$(iscsi-test-cu --list | sed -n 's/^ALL\.\(.*\..*\)/\1/p' | grep -Ev "$LEFT_OUT" | grep -E "${@:2}" "$1")
    for name in $names; do check "$name"; done
}

# The tests send one small write at a time, and the disks are not what is tested here.
serve_fast() {
    serve raid5 3 64M
    ctl volume set tank/vol sync=standard >/dev/null
}

# MultipathIO.CompareAndWrite zeroes one block fewer than it expects to be zero, so it needs a fresh volume.
test_several_sessions() {
    serve_fast
    check_all '^(MultipathIO|Reserve6)'
}

test_block_commands() {
    serve_fast
    check_all '^(Read|Write|Verify|OrWrite)'
}

test_other_commands() {
    serve_fast
    check_all '^(MultipathIO|Reserve6|Read|Write|Verify|OrWrite)' -v
}

test_4kn_and_read_only() {
    serve_fast
    ctl volume create tank/native --size 64M --block-size 4096 >/dev/null
    URL=$(export_url tank/native)
    check GetLBAStatus.UnmapSingle
    check_all '^(ReadCapacity16|Write16.BeyondEol|ExtendedCopy.Simple|iSCSIResiduals.Write16|Unmap.VPD)'
    ctl snapshot create tank/vol@then >/dev/null
    URL=$(export_url tank/vol@then)
    MAY_SKIP=^$ check ReadOnly.ReadOnlySBC
}

run_tests "$@"
