#!/usr/bin/python3
"""Usage: lose_write.py OLD NEW MEMBER...

Undoes one write behind the pool's back, as a disk that acknowledged and dropped it would. Of the places where a member
holds the page in the file NEW, it takes the last, since the log and the images lie before the data, and puts OLD
there. Prints that member.
"""
import os
import sys
from pathlib import Path

PAGE_BYTES = 4096


def places_of(page, member):
    with open(member, "rb", buffering=0) as file:
        end = 0
        while True:
            try:
                start = file.seek(end, os.SEEK_DATA)
            except OSError:  # only a hole is left
                return
            end = file.seek(start, os.SEEK_HOLE)
            for offset in range(start - start % PAGE_BYTES, end, PAGE_BYTES):
                if os.pread(file.fileno(), PAGE_BYTES, offset) == page:
                    yield offset, member


def main(old, new, *members):
    page = Path(new).read_bytes()
    offset, member = max(place for member in members for place in places_of(page, member))
    with open(member, "r+b") as file:
        os.pwrite(file.fileno(), Path(old).read_bytes(), offset)
    print(member)


main(*sys.argv[1:])
