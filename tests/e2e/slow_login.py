"""usage: slow_login.py INITIATOR URL COMMAND...

Logs in to an iSCSI target without CHAP, and runs the command between the login's two requests.
Prints "logged in", "refused" or "closed".
"""
import socket
import struct
import subprocess
import sys
import urllib.parse

IMMEDIATE_LOGIN = 0x43
OPERATIONAL_STAGE = 1 << 2
TO_FULL_FEATURE = 0x83
HEADER_BYTES = 48
STATUS_AT = 36


def ask(link, flags, keys):
    text = "".join(key + "\0" for key in keys).encode()
    header = struct.pack(">BB2xI6s", IMMEDIATE_LOGIN, flags, len(text), b"\x80\0\0\0\0\1")
    try:
        link.sendall(header.ljust(HEADER_BYTES, b"\0") + text + bytes(-len(text) % 4))
        reply = link.recv(HEADER_BYTES, socket.MSG_WAITALL)
    except ConnectionError:
        return "closed"
    if not reply:
        return "closed"
    length = int.from_bytes(reply[5:8], "big")
    if length:
        link.recv(length + -length % 4, socket.MSG_WAITALL)
    return "refused" if reply[STATUS_AT] else "logged in"


url = urllib.parse.urlparse(sys.argv[2])
with socket.create_connection((url.hostname, url.port)) as link:
    names = ["InitiatorName=" + sys.argv[1], "TargetName=" + url.path.split("/")[1]]
    assert ask(link, OPERATIONAL_STAGE, names) == "logged in"
    subprocess.run(sys.argv[3:], check=True, stdout=subprocess.DEVNULL)
    print(ask(link, OPERATIONAL_STAGE | TO_FULL_FEATURE, []))
