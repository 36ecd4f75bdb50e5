# shellcheck shell=bash disable=SC2034
# The last release, for tests that source this after another lib.sh: the pools that it stored, and its programs.

RELEASED=209dc8f
RELEASED_BIN=${BIN%/bin}/released/$RELEASED/build/bin
FIXTURES=$ROOT/tests/fixtures/$RELEASED
FIXTURE_KEY='not a real passphrase'
FIXTURE_CHAP=(backup not-a-real-secret)

# released COMMAND...: in it, reod, reoctl and reo-node are those of the last release.
released() {
    [[ -x $RELEASED_BIN/reod ]] || fail "$RELEASED_BIN has no programs; run make test-programs"
    local PATH=$RELEASED_BIN:$PATH
    "$@"
}

# For a file whose tests all need those programs: ends it where they are not built.
need_released_programs() {
    [[ -z ${SANITIZE:-} ]] || exit 0
    git -C "$ROOT" cat-file -e "$RELEASED^{commit}" 2>/dev/null && return
    echo "skip  ${0##*/}: this checkout lacks commit $RELEASED, whose programs it needs" >&2
    exit 0
}

# unpack_fixture FILE: the members of the pool "tank" and the state directory "reod", as make_fixtures.sh left them.
unpack_fixture() {
    local record=$T/reod/pools/tank.json moved
    tar -xJf "$1" -C "$T" --no-same-owner
    moved=$(jq --arg here "$T/" '.members |= map(sub(".*/"; $here))' "$record")
    echo "$moved" >"$record"
}

# serve_fixture NAME: a gateway with that pool, whose blank volume "tank/vol" is at $URL.
serve_fixture() {
    unpack_fixture "$FIXTURES-$1.tar.xz"
    start_small_reod
    wait_for pool_is tank '.state != "unavailable"'
    URL=$(url_of vol)
}

url_of() {
    local url
    url=$(query .url volume show "tank/$1")
    [[ $1 != secret ]] || url=iscsi://${FIXTURE_CHAP[0]}%${FIXTURE_CHAP[1]}@${url#iscsi://}
    echo "$url"
}

# Prints what must never change by itself: volumes, snapshots, exports, access rules and settings.
list_catalogue() {
    local volume
    {
        ctl --json volume list tank
        for volume in db copy; do ctl --json snapshot list "tank/$volume"; done
    } | jq -c '.items[] | {name, id, uuid, snapshot, origin, created_at, size_bytes, used_bytes, block_bytes,
        sync: .settings.sync}'
    ctl --json target list tank | jq -c '.items[] | {name, iqn, allow, allow_initiators, chap_user, secret_missing,
        luns: [.luns[] | {lun, volume, read_only}]}'
    ctl --json pool show tank | jq -c '{id, every: .settings."scrub-every", warn: .settings."warn-at"}'
}

# Tests may write to "vol", and add "next".
without_scratch_volumes() {
    jq -c 'select(.name != "vol" and .name != "next")' "$1"
}

# The fixture's catalogue is as it was stored, and each export gives the bytes that were written to it.
expect_fixture_contents() {
    local sum name count=0
    list_catalogue >catalogue.now
    diff <(without_scratch_volumes catalogue) <(without_scratch_volumes catalogue.now)
    while read -r sum name; do
        qemu-img convert -f raw -O raw "$(url_of "$name")" read.image
        [[ $(sha256sum <read.image) == "$sum  -" ]] || fail "tank/$name has other bytes than were written"
        count=$((count + 1))
    done <sums
    expect_equal "$count" 6
}

# expect_features JSON_ARRAY: those of "tank".
expect_features() {
    expect_pool tank ".features == $1 and .upgradable == ($1 == []) and (.upgrading | not)"
}
ALL_FEATURES='["keyed-checksums","page-maps","classes","replicas"]'
KNOWN_FEATURES=$(jq -c '. + ["encryption"]' <<<"$ALL_FEATURES") # a gateway knows also those that a pool has by choice

upgrade_tank() {
    ctl pool upgrade tank --yes --wait >/dev/null
    expect_features "$ALL_FEATURES"
}
