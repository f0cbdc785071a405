"""What a server keeps between builds never changes what a build gives."""

import itertools
import os
import shutil
import signal

from tests.engine.caching.projects import contents, define, files, folder_in, link, objects, target
from tests.formats.alp.plans import plan, slice_of
from tests.sandbox.processes import file_servers, status, survivors
from tests.server.servers import server_pid
from tests.workspace import Workspace

BOTH = 'cat "$(hermetic need //a)/out" "$(hermetic need //b)/out"'


def account(ws, result):
    """All of a command's result but its times and the workspace's path."""
    report = result.report
    for row in report["targets"]:
        row |= {"seconds": 0, "path": bool(row["path"])}
    links = {path.name: contents(path) for path in (ws / "hermetic-out").glob("[!.]*")}
    return result.code, str(report).replace(str(ws.root), ""), "noisy" in result.stderr, links


def damage_traces(ws):
    for trace in objects(ws / ".hermetic", "build/trace"):
        trace.write_text("damaged in place")


def through_a_hard_link(ws):
    """No event in the project tells of this one."""
    os.link(ws / "b", outside := ws.root.with_name(f"{ws.root.name}-link"))
    outside.write_text("linked")


def test_each_change_gives_the_report_and_outputs_that_it_gives_without_a_server(served):
    plain = Workspace(served.root.with_name("plain"))
    for ws in (served, plain):
        define(
            ws,
            a=target("cat a; echo noisy >&2; cat secret || true", "a"),
            b=target("grep -v bad b", "b"),
            t=target(BOTH, deps=["//a", "//b"]),
            extra=target("echo extra"),
            asks=target('if grep -q extra "$(hermetic source c)"; then hermetic need //extra; fi'),
            lists=target("ls d", "d/*"),
        )
        files(ws, {"a": "a", "b": "b", "c": "extra", "d/1": "", "secret": ""})
    changes = [
        lambda ws: None,
        lambda ws: None,
        lambda ws: ws.write("b", "B"),
        lambda ws: ws.write("b", "b"),
        lambda ws: ws.write("c", "no more"),
        lambda ws: ws.write("b", "bad"),
        through_a_hard_link,
        lambda ws: ws.write("d/2"),
        lambda ws: (ws / "secret").unlink(),
        lambda ws: ws.write("hermetic-out/b/out", "edited"),
        lambda ws: link(ws / "hermetic-out/t", "elsewhere"),
        damage_traces,
        lambda ws: shutil.rmtree(ws / ".hermetic"),
    ]
    for number, change in enumerate(changes):
        accounts = []
        for ws in (plain, served):
            change(ws)
            accounts.append(account(ws, ws.build("-k", "t", "asks", "lists", code=None)))
        assert accounts[0] == accounts[1], number


def test_it_follows_the_toolchain_and_outlives_its_file_server(served):
    ws = served
    with folder_in("/var/tmp") as sdk:
        define(ws, {"host": {"paths": [str(sdk)]}}, t=target(f"cat {sdk}/version in", "in"))
        for version, text in itertools.product("12", "abc"):
            if text == "a":
                (sdk / "version").write_text(version)
            ws.write("in", text)
            ws.build()
            assert ws.output("t/out") == version + text
        for pid in (workers := file_servers(server_pid(ws))):
            os.kill(pid, signal.SIGKILL)
        assert not survivors(workers)
        ws.write("in", "d")
        ws.build()
        assert ws.output("t/out") == "2d"


def test_an_idle_server_keeps_nothing_from_gc(served):
    ws = served
    define(ws, t=target("echo made"))
    ws.build()
    ws.hermetic("gc", "--max-size", "0")
    assert not objects(ws / ".hermetic", "cas/blob")
    assert ws.build().ran == {"//t"}


def test_tests_are_served(served):
    ws = served
    define(ws, check=target("grep good in", "in", test=True))
    for text, code in (("good", 0), ("bad", 1), ("good", 0)):
        ws.write("in", text)
        ws.hermetic("test", code=code)
    assert ws.hermetic("server", "status", "--json").report["commands"] == 3


COPY = plan(slice_of("a", "cp", "../../a", "out"))


def test_a_plan_is_served(served):
    ws = served
    files(ws, {"plan.json": COPY, "a": "a", "b": "b"})

    def built():
        ws.build("-f", "plan.json")
        return (ws / "build/a/out").read_text()

    assert built() == "a"
    ws.write("a", "A")
    assert built() == "A"
    (ws / "build/a/out").unlink()
    assert built() == "A"
    ws.write("plan.json", COPY.replace("../../a", "../../b"))
    assert built() == "b"
    assert ws.hermetic("server", "status", "--json").report["commands"] == 4


def test_an_edited_output_of_a_kept_slice_is_treated_as_without_a_server(served):
    plain = Workspace(served.root.with_name("plain"))
    seen = []
    for ws in (plain, served):
        files(ws, {"plan.json": COPY, "a": "a"})
        ws.build("-f", "plan.json")
        ws.write("build/a/out", "edited")
        statuses = ws.build("-f", "plan.json").statuses
        seen.append((statuses, (ws / "build/a/out").read_text()))
    assert seen[0] == seen[1]


def test_memory_does_not_grow_with_each_build(served):
    ws, resident = served, []
    define(ws, t=target("cat in", "in"))
    for number in range(30):
        ws.write("in", str(number))
        ws.build()
        if number in (4, 29):
            resident.append(int(status(server_pid(ws), "VmRSS").split()[0]))
    assert resident[1] - resident[0] < 1500  # KB; one build's garbage is some 200
