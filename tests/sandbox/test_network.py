"""A run that tries the network is told apart from one that only talks to itself.

The build runs in a network namespace of the test's own, and every address that it tries is that of the
test's server there.
"""

import sys

from tests.engine.caching.projects import define, target
from tests.sandbox.machines import machine

ADDRESS, PORT = "192.0.2.1", 8000
# Starts a server on the namespace's loopback, and then the command.
SERVING = f"""
import socket, subprocess, sys
for change in ("link set lo up", "address add {ADDRESS} dev lo"):
    subprocess.run(["ip", *change.split()], check=True)
with socket.create_server(("", {PORT})):
    sys.exit(subprocess.run(sys.argv[1:]).returncode)
"""
OWN_SERVER = f"""
import socket
assert socket.socket().connect_ex(("127.0.0.1", {PORT}))
with socket.create_server(("127.0.0.1", {PORT})):
    socket.create_connection(("localhost", {PORT}))
socket.getfqdn()
"""


def connect(host, **keys):
    return target(f"python3 -c 'import socket; socket.create_connection((\"{host}\", {PORT}))'", **keys)


def test_a_refused_connection_or_lookup_is_a_finding():
    with machine() as ws:
        ws.wrapper = ["unshare", "--net", sys.executable, "-c", SERVING]
        ws.write("own.py", OWN_SERVER)
        define(
            ws,
            allowed=connect(ADDRESS, network=True, cache=False),
            local=connect("127.0.0.1"),
            remote=connect(ADDRESS),
            named=connect("server.test"),
            own=target("python3 own.py", "own.py"),
            quiet=target("true"),
        )
        result = ws.audit("-j1", code=1)
    assert result.ran == {"//allowed", "//own", "//quiet"}
    findings = [found for found in result.report["findings"] if found["kind"] == "network-attempt"]
    said = {found["target"]: str(found) for found in findings}
    assert said.keys() == {"//local", "//remote", "//named"}
    assert "this machine" in said["//local"] and "another machine" in said["//remote"]
    assert "name lookup" in said["//named"] and "network = true" in said["//named"]
