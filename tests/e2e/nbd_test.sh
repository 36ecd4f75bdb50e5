#!/bin/bash
# NBD with real clients: libnbd's tools, QEMU and fio.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=tests/e2e/nbd.sh
source "$ROOT/tests/e2e/nbd.sh"

test_data_is_the_same_for_every_client() {
    serve_nbd --nbd "unix:$T/nbd socket"
    expect_equal "$NBD" "nbd://127.0.0.1:${NBD_PORT[reod]}/tank/vol"
    expect_json "$(nbdinfo --json "$NBD")" '.protocol == "newstyle-fixed" and .structured and (.exports[0] |
        .["export-size"] == 33554432 and .can_flush and .can_fua and .can_trim and .can_zero and .can_multi_conn and
        .block_size_minimum == 512 and (.is_read_only | not))'
    nbd_io "$NBD" 'write -P 1 1m 1m' 'write -f -P 2 1048579 7' 'write -z 4m 64k' 'discard 1536k 256k' 'write -zu 1984k 64k' flush
    nbd_io "$URL" 'read -P 1 1m 3' 'read -P 2 1048579 7' 'read -P 0 1536k 256k' 'read -P 1 1792k 192k' 'read -P 0 1984k 3m'
    expect_equal "$(extents "$NBD")" '1048576+524288:0 1835008+196608:0 4194304+65536:0'
    expect_failure 'Invalid argument' nbd_python "$NBD" 'h.set_strict_mode(0)' 'h.pwrite(b"x", 1)'

    local local_url="nbd+unix:///tank/vol?socket=$T/nbd%20socket"
    head -c 32M /dev/urandom >image
    nbdcopy --connections 4 --flush image "$local_url"
    qemu-img compare -q -f raw -F raw image "$URL"
    qemu-img compare -q -f raw -F raw image "$NBD"
    nbd_python "$NBD" 'assert h.pread(32 << 20, 0) == open("image", "rb").read()'
    verified_fio "$NBD" --size 8m --numjobs 2 --offset_increment 8m
}

test_closed_by_default() {
    serve raid5 3 16M
    expect_failure 'start reod with --nbd' nbd_url tank/vol
    expect_failure 'not ADDR:PORT' reod --state-dir "$T/other" --api 127.0.0.1:0 --no-tgtd --iscsi 127.0.0.1:0 --nbd nonsense
    expect_failure 'needs a certificate' reod --state-dir "$T/other" --nbd 127.0.0.1:0 --nbd-require-tls
    stop reod
    start_nbd_reod
    local url=nbd://127.0.0.1:${NBD_PORT[reod]}/tank/vol
    expect_failure 'no export of that name admits 127.0.0.1' qemu-img info "$url"
    expect_failure 'at least one access rule' ctl volume export tank/vol --nbd
    expect_failure 'NBD has no targets' nbd_url tank/vol --lun 2
    expect_equal "$(ctl volume export tank/vol --nbd --allow 192.0.2.0/24 --read-only)" "$url"
    expect_failure 'no export of that name admits' qemu-img info "$url"
    expect_json "$(nbdinfo --json --list "${url%/tank/vol}")" '.exports == []'
    expect_failure 'already exported over NBD, read-only' nbd_url tank/vol
    nbd_url tank/vol --read-only >/dev/null
    expect_json "$(nbdinfo --json --list "${url%/tank/vol}")" '[.exports[] | .["export-name"], .is_read_only] == ["tank/vol", true]'
    expect_failure 'not permitted' nbd_python "$url" 'h.set_strict_mode(0)' 'h.pwrite(bytes(512), 0)'
    nbd_io "$URL" 'write 0 4k'
    expect_json "$(ctl --json target list)" '[.items[].allow] == [["127.0.0.0/8"]]'

    stop reod
    start_small_reod
    expect_match "$(ctl status || true)" 'NBD export tank/vol is not served'
    ctl volume unexport tank/vol --nbd >/dev/null
    ctl status >/dev/null
}

test_guards_and_changes() {
    serve_nbd
    ctl snapshot create tank/vol@before >/dev/null
    hold_nbd client "$NBD"
    expect_json "$(ctl --json session list)" '[.items[] | .protocol, .iqn, .address] == ["nbd", "tank/vol", "127.0.0.1"]'
    local refused
    for refused in 'volume delete tank/vol --recursive --yes' 'snapshot rollback tank/vol@before --yes' 'pool release tank' \
        'volume resize tank/vol --size 16M --allow-shrink' 'volume unexport tank/vol --nbd'; do
        # shellcheck disable=SC2086
        expect_failure 'nbd \(127.0.0.1\) on the NBD export tank/vol' ctl $refused
    done
    ctl volume unexport tank/vol >/dev/null
    expect_failure 'repeat with --nbd' ctl volume unexport tank/vol
    ctl volume resize tank/vol --size 48M >/dev/null
    nbd_io "$NBD" 'write 47m 1m'
    expect_json "$(ctl --json volume show tank/vol)" '.url == null and .nbd_export.io.written_bytes == 1048576'
    ! has_ended client || fail "the client was hung up on"
    ctl volume unexport tank/vol --nbd --force >/dev/null
    finish client

    nbd_url tank/vol >/dev/null
    nbd_url tank/vol@before >/dev/null
    ctl volume delete tank/vol --recursive --yes >/dev/null
    expect_json "$(nbdinfo --json --list "${NBD%/tank/vol}")" '.exports == []'
}

test_export_lives_in_the_pool() {
    serve_nbd --nbd "unix:$T/socket"
    ctl volume set tank/vol sync=standard >/dev/null
    nbd_python "$NBD" 'h.pwrite(b"\x07" * 8192, 0)'
    crash reod
    start_nbd_reod --nbd "unix:$T/socket"
    nbd_io "nbd+unix:///tank/vol?socket=$T/socket" 'read -P 7 0 8k'
    ctl volume rename tank/vol tank/new >/dev/null
    ctl pool rename tank vault >/dev/null
    ctl pool release vault >/dev/null
    ctl pool import vault "${DISKS[@]}" >/dev/null
    expect_equal "$(query .nbd_url volume show vault/new)" "$NBD"
    nbd_io "$NBD" 'read -P 7 0 8k'

    # Another pool takes the name while this one is away.
    ctl pool release vault >/dev/null
    ctl pool create tank --code raid5 "$(new_disk e0)" "$(new_disk e1)" "$(new_disk e2)" >/dev/null
    ctl volume create tank/vol --size 16M >/dev/null
    expect_equal "$(nbd_url tank/vol)" "$NBD"
    ctl pool import vault "${DISKS[@]}" >/dev/null
    nbd_io "$NBD" 'read -P 0 0 8k'
    nbd_io "${NBD%/tank/vol}/vault/new" 'read -P 7 0 8k'
}

test_backup_reads_only_the_changes() {
    serve_nbd
    nbd_io "$NBD" 'write -P 1 0 8m'
    ctl snapshot create tank/vol@monday >/dev/null
    nbd_io "$NBD" 'write -P 2 4k 4k' 'discard 1m 128k' 'write -P 3 20m 512'
    ctl snapshot create tank/vol@tuesday >/dev/null
    nbd_python "$NBD" 'for i in range(600): h.pwrite(b"\x04" * 4096, i * 8192)'
    ctl snapshot create tank/vol@wednesday >/dev/null
    local tuesday wednesday
    tuesday=$(nbd_url tank/vol@tuesday)
    wednesday=$(nbd_url tank/vol@wednesday)
    expect_equal "$(extents "$tuesday" qemu:dirty-bitmap:monday)" '4096+4096:1 1048576+131072:1 20971520+4096:1'
    expect_equal "$(extents "$wednesday" qemu:dirty-bitmap:tuesday)" "$(seq -f '%.0f+4096:1' 0 8192 $((599 * 8192)) | xargs)"
    expect_json "$(qemu-img map --output json --image-opts \
        "driver=nbd,host=127.0.0.1,port=${NBD_PORT[reod]},export=tank/vol@tuesday,x-dirty-bitmap=qemu:dirty-bitmap:monday")" \
        '[.[] | select(.data | not) | .start, .length] == [4096, 4096, 1048576, 131072, 20971520, 4096]'

    local extent
    nbdcopy "$(nbd_url tank/vol@monday)" backup
    for extent in $(extents "$wednesday" qemu:dirty-bitmap:monday); do echo "${extent%:1}"; done >dirty
    nbd_python "$wednesday" 'backup = open("backup", "r+b")' \
        'for line in open("dirty"): at, size = map(int, line.split("+")); backup.seek(at); backup.write(h.pread(size, at))' 'backup.close()'
    qemu-img compare -q -f raw -F raw backup "$wednesday"
}

test_a_replica_is_read_only_until_it_is_promoted() {
    serve_nbd
    nbd_io "$NBD" 'write -P 1 0 64k'
    ctl snapshot create tank/vol@sent >/dev/null
    ctl snapshot send tank/vol@sent --output stream >/dev/null
    ctl snapshot receive tank/replica --input stream >/dev/null
    local replica
    replica=$(nbd_url tank/replica)
    nbd_python "$replica" 'assert h.is_read_only() and h.pread(512, 0) == b"\x01" * 512' \
        "import os; assert os.system('reoctl volume promote tank/replica >/dev/null') == 0" 'h.pread(512, 0)'
    nbd_io "$replica" 'write -P 2 0 4k'
    expect_match "$(curl -sH "Authorization: Bearer $(cat reod/token)" "http://127.0.0.1:${API_PORT[reod]}/metrics")" \
        'reo_volume_written_bytes_total\{pool="tank",volume="replica"\} 4096'
}

# qemu_compares DIRECTORY: the file "image" with tank/vol, over TLS with those certificates.
qemu_compares() {
    qemu-img compare -q --object "tls-creds-x509,id=tls,endpoint=client,dir=$1" --image-opts driver=file,filename=image \
        "driver=nbd,host=127.0.0.1,port=${NBD_PORT[reod]},export=tank/vol,tls-creds=tls"
}

test_tls() {
    mkdir pki anonymous
    certify ca
    certify server subjectAltName=IP:127.0.0.1
    certify client
    cp pki/ca-cert.pem anonymous
    local tls=(--nbd-tls-cert pki/server-cert.pem --nbd-tls-key pki/server-key.pem)
    serve_nbd "${tls[@]}"
    head -c 32M /dev/urandom >image
    nbdcopy image "${NBD/nbd:/nbds:}?tls-certificates=$T/anonymous"
    qemu-img compare -q -f raw -F raw image "$NBD"

    stop reod
    start_nbd_reod "${tls[@]}" --nbd-require-tls
    expect_equal "$(query .nbd_url volume show tank/vol)" "${NBD/nbd:/nbds:}"
    expect_failure 'this server requires TLS' qemu-img info "$NBD"
    qemu_compares anonymous

    stop reod
    start_nbd_reod "${tls[@]}" --nbd-tls-ca pki/ca-cert.pem
    expect_failure 'this server requires TLS' qemu-img info "$NBD"
    expect_failure 'Could not open' qemu_compares anonymous
    wait_for grep -q 'TLS handshake failed: peer did not return a certificate' reod.log
    qemu_compares pki
}

test_a_client_that_takes_no_replies_stops_nobody() {
    serve_nbd
    start deaf /usr/bin/python3 -m nbd -u "$NBD" -c 'import os, signal, struct' \
        -c 'os.write(h.aio_get_fd(), struct.pack(">IIQQI", 0x25609513, 0, 1, 0, 8 << 20) * 500)' \
        -c 'print("sent", flush=True); signal.pause()'
    wait_until_ready deaf grep -q sent deaf.log
    verified_fio "$NBD" --size 4m
    expect_json "$(ctl --json volume show tank/vol)" '.nbd_export.io.read_bytes < 64 * 1048576'
    stop reod
}

# Both queue more than reod reads. Only one of them is still there when the pool returns.
test_an_outage_ends_only_the_writes_that_were_given_up() {
    serve_nbd
    nbd_python "$NBD" 'import os, socket, struct, time' \
        'def ctl(words): assert os.system("reoctl member " + words + " >/dev/null") == 0' \
        "quitter = nbd.NBD(); quitter.connect_uri('$NBD')" \
        'ctl("pull tank d0"); ctl("pull tank d1 --force")' \
        'raw = socket.socket(fileno=quitter.aio_get_fd()); raw.settimeout(.5)' \
        'write = struct.pack(">IIQQI", 0x25609513, 1, 1, 0, 1 << 20) + b"A" * (1 << 20)' \
        $'try:\n while True: raw.sendall(write)\nexcept TimeoutError: raw.shutdown(socket.SHUT_RDWR); raw.detach()' \
        'cookies = [h.aio_pwrite(b"B" * (1 << 20), 1 << 20) for _ in range(60)]' \
        $'until = time.time() + 2\nwhile time.time() < until: h.poll(100)' \
        'ctl("insert tank d0"); ctl("insert tank d1")' \
        $'while h.aio_in_flight(): h.poll(-1)' \
        'assert all(h.aio_command_completed(cookie) for cookie in cookies)' \
        'time.sleep(.5); assert h.pread(512, 0) == bytes(512), "a write that was given up has landed"'
    nbd_io "$NBD" 'read -P 0 0 1m' 'read -P 66 1m 1m'
}

# libnbd shuts its socket down for sending after NBD_CMD_DISC. The pause makes the write an old one.
test_a_write_before_a_disconnect_is_answered() {
    serve_nbd
    nbd_python "$NBD" 'import socket, struct, time' \
        'raw = socket.fromfd(h.aio_get_fd(), socket.AF_INET, socket.SOCK_STREAM); raw.settimeout(90)' \
        'raw.sendall(struct.pack(">IIQQI", 0x25609513, 1, 1, 0, 512)); time.sleep(1.2)' \
        'raw.sendall(b"A" * 512 + struct.pack(">IIQQI", 0x25609513, 2, 2, 0, 0), socket.MSG_MORE)' \
        'raw.shutdown(socket.SHUT_WR)' \
        'assert len(raw.makefile("rb").read()) >= 16, "it was hung up on"'
    nbd_io "$NBD" 'read -P 65 0 512'
}

test_a_write_given_up_while_reod_stood_still_never_lands() {
    serve_nbd --nbd "unix:$T/socket"
    nbd_python "nbd+unix:///tank/vol?socket=$T/socket" 'import os, signal, socket, time' "reod = ${PIDS[reod]}" \
        'os.kill(reod, signal.SIGSTOP)' \
        'while "(stopped)" not in open(f"/proc/{reod}/status").read(): time.sleep(.01)' \
        'h.aio_pwrite(b"A" * 512, 0)' \
        'socket.fromfd(h.aio_get_fd(), socket.AF_UNIX, socket.SOCK_STREAM).shutdown(socket.SHUT_RDWR)' \
        'os.kill(reod, signal.SIGCONT)'
    nbd_io "$NBD" 'read -P 0 0 512'
}

run_tests "$@"
