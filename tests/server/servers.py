"""Commands that go through a real server, which is stopped afterwards."""

from contextlib import contextmanager


def server_pid(ws):
    return ws.hermetic("server", "status", "--json").report["pid"]


@contextmanager
def serving(ws):
    ws.env["HERMETIC_SERVER"] = "on"
    try:
        yield ws
    finally:
        if ws.root.exists():
            ws.hermetic("server", "stop")
