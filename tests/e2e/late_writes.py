"""Usage: late_writes.py down|brief|slow PLAIN_URL OTHER_URL

Two NBD clients write over a link that is down for a while, or slow. One gives up, and writes newer data over a new
connection. The other waits. In the end the volume must hold the newer data, and that of the one that waited.
"""

import socket
import struct
import subprocess
import sys
import time

import nbd

REQUEST_MAGIC, CMD_WRITE = 0x25609513, 1
SO_MAX_PACING_RATE = 47
OUTAGE_SECONDS = {"down": 4, "brief": 1.6}
SLOW_BYTES_PER_SECOND = 32 << 10
PATIENCE_SECONDS = 90


def connect(url):
    handle = nbd.NBD()
    handle.set_uri_allow_local_file(True)
    handle.connect_uri(url)
    raw = socket.fromfd(handle.aio_get_fd(), socket.AF_INET, socket.SOCK_STREAM)
    raw.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 200_000)
    return handle, raw


def nft(commands):
    subprocess.run(["nft", commands], check=True)


def is_connected(port):
    return bool(subprocess.check_output(["ss", "-Htn", f"dport = :{port}"]))


def main(link, plain_url, other_url):
    size = 512 if link in OUTAGE_SECONDS else 3 * SLOW_BYTES_PER_SECOND
    clients = [connect(plain_url), connect(other_url)]
    (_, quitters_socket), (stayer, stayers_socket) = clients
    ports = [raw.getsockname()[1] for raw in (quitters_socket, stayers_socket)]
    if link in OUTAGE_SECONDS:
        nft("add table ip cut; add chain ip cut input { type filter hook input priority 0; }")
        for side in "sport", "dport":
            nft(f"add rule ip cut input tcp {side} {{ {ports[0]}, {ports[1]} }} drop")
    else:
        for raw in quitters_socket, stayers_socket:
            raw.setsockopt(socket.SOL_SOCKET, SO_MAX_PACING_RATE, SLOW_BYTES_PER_SECOND)

    write = struct.pack(">IIQQI", REQUEST_MAGIC, CMD_WRITE, 1, 0, size)
    quitters_socket.sendall((write + b"A" * size) * (16 if link in OUTAGE_SECONDS else 2))
    quitters_socket.shutdown(socket.SHUT_RDWR)
    cookie = stayer.aio_pwrite(b"C" * size, 1 << 20)
    newcomer, _ = connect(plain_url)
    newcomer.pwrite(b"B" * size, 0)
    if link in OUTAGE_SECONDS:
        time.sleep(OUTAGE_SECONDS[link])
        nft("delete table ip cut")

    deadline = time.monotonic() + PATIENCE_SECONDS
    while stayer.aio_in_flight() or is_connected(ports[0]):
        assert time.monotonic() < deadline, "a connection hangs"
        stayer.poll(100)
    assert stayer.aio_command_completed(cookie)
    assert newcomer.pread(size, 1 << 20) == b"C" * size
    assert newcomer.pread(size, 0) == b"B" * size, "a write that was given up has landed"


main(*sys.argv[1:])
