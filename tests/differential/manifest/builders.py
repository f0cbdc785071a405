"""The three ways to have hermetic build: a fresh process, the background server, and --watch."""

import json
import os
import queue
import subprocess
import threading
from contextlib import contextmanager

from hermetic.probe import Probe, digest_of
from hermetic.store.objects import Store
from tests.workspace import HERMETIC

COMMAND = os.environ.get("DIFFERENTIAL_COMMAND", "").split() or HERMETIC
_PATIENCE = 180  # seconds


def _start(project, server, *args, **streams):
    env = {name: value for name, value in os.environ.items() if not name.startswith(("HERMETIC_", "GITHUB_"))}
    return subprocess.Popen(
        [*COMMAND, *args],
        cwd=project.root,
        env=env | ({"HERMETIC_SERVER": server} if server else {}),
        umask=0o022,
        **{"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | streams,
    )


def run(project, *args):
    """Any other command. It uses the server if one is running."""
    process = _start(project, "", *args)
    stderr = process.communicate(timeout=_PATIENCE)[1].decode()
    assert "Traceback" not in stderr, f"hermetic {' '.join(args)} crashed: {stderr[-2000:]}"


def _build(project, server):
    keep_going = project.random.random() < 0.5
    process = _start(project, server, "build", "--json", *["-k"] * keep_going)
    stdout, stderr = process.communicate(timeout=_PATIENCE)
    assert stdout.startswith(b"{"), f"exit {process.returncode} and no report: {stderr.decode()[-2000:]}"
    report = json.loads(stdout)
    assert report["ok"] == (process.returncode == 0), f"exit {process.returncode}, but ok is {report['ok']}"
    return report, keep_going


@contextmanager
def fresh_process(project):
    """Each builder gives a function that builds, and returns the report and whether -k was given."""
    yield lambda: _build(project, "off")


@contextmanager
def server(project):
    """Now and then a build goes behind the server's back."""
    try:
        yield lambda: _build(project, "on" if project.random.random() < 0.95 else "off")
    finally:
        run(project, "server", "stop")


@contextmanager
def watch(project):
    reports, ticks = queue.SimpleQueue(), iter(range(10**9))
    with open(project.folder / "watch.log", "w") as log:
        process = _start(project, "off", "build", "--json", "--watch", "-k", stderr=log)

    def collect():
        lines = []
        for line in process.stdout:
            lines.append(line)
            if line == b"}\n":
                reports.put(json.loads(b"".join(lines)))
                lines.clear()
        reports.put(None)

    def await_tick():
        """Edit a file that one step copies, and wait for a report in which that step has it."""
        project.write("tick", text := f"{next(ticks)}\n")
        name = project.format.target(project.steps["tock"])
        while True:
            try:
                report = reports.get(timeout=_PATIENCE)
            except queue.Empty:
                raise AssertionError("--watch has not built after an edit") from None
            assert report, f"--watch has ended: {(project.folder / 'watch.log').read_text()[-2000:]}"
            trees = (target["tree"] for target in report["targets"] if target["name"] == name)
            store = Store(str(project.root / ".hermetic"), Probe())
            entries = (entry for tree in filter(None, trees) for entry in (store.tree(tree) or {}).values())
            if any(entry.blob == digest_of(text.encode()) for entry in entries):
                return report

    def build():
        await_tick()  # this build may have begun in the middle of the edit, but the next cannot have
        return await_tick(), True

    threading.Thread(target=collect, daemon=True).start()
    try:
        yield build
    finally:
        process.kill()
        process.wait()


BUILDERS = {"process": fresh_process, "server": server, "watch": watch}
