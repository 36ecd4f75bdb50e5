"""Usage: hung_file.py FILE

Mounts 256 MiB of zeros over FILE through FUSE, with nothing cached. Once this process is stopped, whoever touches the
file hangs, as on an NFS server that has gone. The layouts are those of linux/fuse.h.
"""
import ctypes
import errno
import os
import struct
import sys

GETATTR, OPEN, READ, INIT = 3, 14, 15, 26
MODE, BYTES, HEADER_BYTES = 0o100600, 256 << 20, 40

fuse = os.open("/dev/fuse", os.O_RDWR)
options = f"fd={fuse},rootmode={MODE:o},user_id=0,group_id=0"
if ctypes.CDLL(None).mount(b"hung", os.fsencode(sys.argv[1]), b"fuse", 0, options.encode()):
    sys.exit("cannot mount")
while True:
    request = os.read(fuse, 1 << 20)
    operation, unique = struct.unpack_from("<4xIQ", request)
    if operation == READ:
        reply = bytes(struct.unpack_from("<16xI", request, HEADER_BYTES)[0])
    else:
        reply = {INIT: struct.pack("<II12xI40x", 7, 23, 4096),
                 GETATTR: struct.pack("<16xQQ44xII20x", 1, BYTES, MODE, 1),
                 OPEN: bytes(16)}.get(operation)
    body = reply or b""
    os.write(fuse, struct.pack("<IiQ", 16 + len(body), 0 if reply else -errno.ENOSYS, unique) + body)
