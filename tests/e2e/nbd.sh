# shellcheck shell=bash disable=SC2034
# NBD clients for tests.

# start_nbd_reod [OPTION]...
start_nbd_reod() {
    nbd_option
    start_reod --cache 32M "$NBD_OPTION" "$@"
}

# serve_nbd [REOD_OPTION]...: tank/vol at $URL over iSCSI, and at $NBD over NBD.
serve_nbd() {
    start_nbd_reod "$@"
    serve raid5 3 32M
    NBD=$(nbd_url tank/vol)
}

# nbd_python URL STATEMENT...: with libnbd's handle connected as `h`. Debian's own Python has the module.
nbd_python() {
    local statement statements=()
    for statement in "${@:2}"; do statements+=(-c "$statement"); done
    /usr/bin/python3 -m nbd -u "$1" "${statements[@]}"
}

# hold_nbd NAME URL: a client that stays connected, and ends by itself once it is hung up on.
hold_nbd() {
    rm -f "$T/$1.log"
    start "$1" /usr/bin/python3 -m nbd -u "$2" -c 'import select; print("connected", flush=True)' \
        -c 'select.select([h.aio_get_fd()], [], [])'
    wait_until_ready "$1" grep -q connected "$T/$1.log"
}

# nbd_io URL QEMU_IO_COMMAND...
nbd_io() {
    local command commands=()
    for command in "${@:2}"; do commands+=(-c "$command"); done
    qemu-io -f raw ${READ_ONLY:+-r} "${commands[@]}" "$1" >"$T/qemu-io.log"
}

# extents URL [CONTEXT]: prints "OFFSET+LENGTH:STATUS" for each whose status is not that of a hole, or of no change.
extents() {
    nbdinfo --json "--map=${2:-base:allocation}" "$1" |
        jq -r --argjson plain "$([[ -n ${2:-} ]] && echo 0 || echo 3)" \
            '[.[] | select(.type != $plain) | "\(.offset)+\(.length):\(.type)"] | join(" ")'
}

# verified_fio URL OPTION...: random writes of many sizes, which it then reads back.
verified_fio() {
    fio --name verify --ioengine nbd --uri "$1" --rw randwrite --bsrange 4k-256k --iodepth 32 --verify crc32c \
        --verify_state_save 0 "${@:2}" >"$T/fio.log"
}

# certify NAME [EXTENSION]...: NAME-cert.pem and NAME-key.pem in pki/, signed by "ca".
certify() {
    local extension options=(-addext keyUsage=keyCertSign)
    [[ $1 == ca ]] || options=(-CA pki/ca-cert.pem -CAkey pki/ca-key.pem -addext basicConstraints=CA:FALSE)
    for extension in "${@:2}"; do options+=(-addext "$extension"); done
    openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj "/CN=$1" -days 2 \
        -keyout "pki/$1-key.pem" -out "pki/$1-cert.pem" "${options[@]}" 2>/dev/null
}
