# shellcheck shell=bash
# A lost write of an ext4 superblock, for tests that source this after lib.sh. Each superblock ends in its own CRC32C,
# so no CRC32C of the page can tell one from another.

# make_superblock NAME: the first page of a new file system, in the file NAME.
make_superblock() {
    truncate -s 8M "$1"
    mkfs.ext4 -qF -b 4096 -O metadata_csum -L "$1" "$1"
    truncate -s 4K "$1"
}

# write_file URL FILE
write_file() {
    qemu-io -f raw -c "write -s $2 0 $(stat -c %s "$2")" "$1" >/dev/null
}

# read_like URL FILE: prints "right", "wrong" or "error" for as many bytes as the file has.
read_like() {
    if ! qemu-img dd -f raw "bs=$(stat -c %s "$2")" count=1 "if=$1" of=read.image 2>read.error; then
        grep -q 'error while reading\|Input/output error' read.error || fail "cannot read $1: $(<read.error)"
        echo error
    elif cmp -s read.image "$2"; then
        echo right
    else
        echo wrong
    fi
}

# The volume at $URL and its neighbour, tank/next at $NEXT_URL, share a stripe. They should hold the files vol.image
# and next.image, but the member $LIAR has kept an earlier superblock. The gateway has been restarted.
lose_a_superblock_write() {
    make_superblock first
    make_superblock second
    head -c 64K /dev/urandom >next.image
    head -c 60K /dev/urandom >rest
    ctl volume create tank/next --size 1M >/dev/null
    NEXT_URL=$(export_url tank/next)
    cat first rest >vol.image
    write_file "$URL" vol.image
    write_file "$NEXT_URL" next.image
    ctl pool wait tank >/dev/null
    write_file "$URL" second
    cat second rest >vol.image
    stop "$GATEWAY"
    # shellcheck disable=SC2034
    LIAR=$(/usr/bin/python3 "$ROOT/tests/e2e/lose_write.py" first second "$T"/d?)
    start_small_reod
}
