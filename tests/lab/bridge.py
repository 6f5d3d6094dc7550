"""Speaks sipyco to a master for a test whose interpreter may have no ARTIQ.

It runs in ARTIQ's interpreter, and answers each JSON line on standard input with one line.
"""

import asyncio
import json
import sys

from sipyco.pc_rpc import Client
from sipyco.sync_struct import Subscriber

HOST = "127.0.0.1"


def plain(value):
    if isinstance(value, complex):
        return [value.real, value.imag]
    return value.tolist() if hasattr(value, "tolist") else repr(value)


def call(port, target, method, arguments):
    client = Client(HOST, port, target, timeout=120)
    try:
        return getattr(client, method)(*arguments)
    finally:
        client.close_rpc()


async def snapshot(port, name):
    received = asyncio.get_running_loop().create_future()

    def keep(struct):
        received.set_result(struct)
        return struct

    subscriber = Subscriber(name, keep)
    await subscriber.connect(HOST, port)
    try:
        return await asyncio.wait_for(received, 120)
    finally:
        await subscriber.close()


def main():
    for line in sys.stdin:
        action, *arguments = json.loads(line)
        try:
            value = call(*arguments) if action == "call" else asyncio.run(snapshot(*arguments))
            reply = {"value": value}
        except Exception as error:
            reply = {"error": f"{type(error).__name__}: {error}"}
        print(json.dumps(reply, default=plain), flush=True)


if __name__ == "__main__":
    main()
