#!/usr/bin/python3
"""Usage: relay.py PORT TARGET_PORT COUNT_FILE BUDGET_FILE

A link between two sites, on loopback. COUNT_FILE has the bytes that have gone towards the target, over all runs.
While that is as much as BUDGET_FILE says, the link stands still, so a test can stop a stream at a known place.
"""
import asyncio
import contextlib
import os
import sys
from pathlib import Path

port, target_port = int(sys.argv[1]), int(sys.argv[2])
count_file, budget_file = Path(sys.argv[3]), Path(sys.argv[4])
count = int(count_file.read_text()) if count_file.exists() else 0
count_fd = os.open(count_file, os.O_WRONLY | os.O_CREAT)


def is_spent():
    try:
        return count >= int(budget_file.read_text())
    except FileNotFoundError:
        return False


async def carry(reader, writer, counted):
    global count
    with contextlib.suppress(OSError), contextlib.closing(writer):
        while data := await reader.read(65536):
            while counted and is_spent():
                await asyncio.sleep(0.02)
            if counted:
                count += len(data)
                os.pwrite(count_fd, b"%d\n" % count, 0)
            writer.write(data)
            await writer.drain()


async def connect(reader, writer):
    with contextlib.suppress(OSError), contextlib.closing(writer):
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", target_port)
        await asyncio.gather(carry(reader, far_writer, True), carry(far_reader, writer, False))


async def main():
    server = await asyncio.start_server(connect, "127.0.0.1", port)
    await server.serve_forever()


asyncio.run(main())
