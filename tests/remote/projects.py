"""A small project for the tests to share, and the commands that they repeat."""

import random
from contextlib import closing

import trio

from hermetic.remote.reapi.client import Client
from hermetic.remote.reapi.connection import Connection
from hermetic.remote.reapi.endpoint import Address, Endpoint

WORDS = b"WORDS\n"  # the output of //upper


def two_steps(ws):
    ws.write("words.txt", "words\n")
    ws.manifest("""
        default = ["//twice"]

        [targets."//upper"]
        inputs = ["words.txt"]
        run = 'echo shouting; tr a-z A-Z < words.txt > "$HERMETIC_OUT/upper"'

        [targets."//twice"]
        deps = ["//upper"]
        run = 'file=$(hermetic need //upper)/upper; cat "$file" "$file" > "$HERMETIC_OUT/twice"'
    """)


def one_step(ws, run, more=""):
    ws.manifest(f"[targets.\"//it\"]\nrun = '''\n{run}\n'''\n{more}")


def bulky(ws):
    """Its one output is too large for a batch. Returns the bytes."""
    content = random.Random(0).randbytes(9 << 20)
    ws.write("bulk", content)
    one_step(ws, 'cp bulk "$HERMETIC_OUT"', 'inputs = ["bulk"]')
    return content


def publish(ws, server, *args, **options):
    return ws.build("--remote-cache", server.url, "--remote-upload", "clean", *args, **options)


def consume(ws, server, *args, **options):
    return ws.build("--remote-cache", server.url, *args, **options)


def farm(ws, server, *args, **options):
    return ws.build("--remote-exec", server.url, *args, **options)


def warnings(result):
    return [line for line in result.stderr.splitlines() if "warning: the remote server" in line]


def with_client(server, use, **options):
    """Run `use(client)`. Returns the warnings."""
    warnings = []

    async def main():
        endpoint = Endpoint(Address.parse(server.url), **options)
        with closing(Connection(endpoint, warnings.append)) as connection:
            async with trio.open_nursery() as nursery:
                await use(await Client.connect(connection, nursery))
                nursery.cancel_scope.cancel()

    trio.run(main)
    return warnings
