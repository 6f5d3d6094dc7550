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


async def subscribe(port, name):
    """A subscriber, and the structure that it keeps up to date."""
    received = asyncio.get_running_loop().create_future()

    def keep(struct):
        received.set_result(struct)
        return struct

    subscriber = Subscriber(name, keep)
    await subscriber.connect(HOST, port)
    return subscriber, await asyncio.wait_for(received, 120)


async def main():
    # They stay open, because a master logs an error when one leaves in the middle of a broadcast.
    subscriptions = {}
    while line := await asyncio.to_thread(sys.stdin.readline):
        action, port, name, *rest = json.loads(line)
        try:
            if action == "call":
                reply = {"value": await asyncio.to_thread(call, port, name, *rest)}
            else:
                if name not in subscriptions:
                    subscriptions[name] = await subscribe(port, name)
                reply = {"value": subscriptions[name][1]}
        except Exception as error:
            reply = {"error": f"{type(error).__name__}: {error}"}
        print(json.dumps(reply, default=plain), flush=True)


if __name__ == "__main__":
    asyncio.run(main())
