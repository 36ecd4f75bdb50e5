"""Usage: add_partition.py DEVICE NUMBER START_SECTOR SECTORS

Tells the kernel of a partition, and writes no table. Debian 13 has no addpart. The layouts are those of linux/blkpg.h.
"""
import ctypes
import fcntl
import struct
import sys

BLKPG, ADD_PARTITION, SECTOR_BYTES = 0x1269, 1, 512

number, start, sectors = map(int, sys.argv[2:])
partition = ctypes.create_string_buffer(struct.pack("qqi132x", start * SECTOR_BYTES, sectors * SECTOR_BYTES, number))
with open(sys.argv[1], "rb") as device:
    fcntl.ioctl(device, BLKPG, struct.pack("iiiP", ADD_PARTITION, 0, len(partition), ctypes.addressof(partition)))
