"""Version 1 of each stored format. These bodies must keep their meaning while that version is read."""

import hashlib

from hermetic.store import records, trees
from hermetic.store.records import Record
from hermetic.store.traces import Deep, Fact, HostSet, Request, Shallow
from hermetic.store.trees import Entry
from sandbox.rules.shown import Access
from tests.engine.caching.projects import define, raw

A, B, C = "a" * 64, "b" * 64, "c" * 64


def blake2b_256(data):
    return hashlib.blake2b(data, digest_size=32).hexdigest()


def test_a_tree():
    body = f"""hermetic-tree 1
file 100%25%20%FF {A} 0
folder bin
exec bin/tool {B} 12
link latest bin/tool
""".encode()
    tree = {
        "100% \udcff": Entry("file", A, 0),
        "bin": Entry("folder"),
        "bin/tool": Entry("file", B, 12, executable=True),
        "latest": Entry("link", target="bin/tool"),
    }
    assert (trees.decode(body), trees.encode(tree)) == (tree, body)


def test_a_shallow_trace():
    body = f"""hermetic-shallow 1
shallow //app {A} {B} %
recipe command {C}
config opt unset 0
need //lib {B} 1
read 0 /workspace/a%20b.c {C}
stat 0 /workspace/a%20b.c file:-:3
stat 1 /workspace/x.h !undeclared-read:absent
breach undeclared-read x.h cc1
wrote a.o
""".encode()
    trace = Shallow(
        "//app",
        {"command": C},
        output=A,
        host=B,
        requests=(Request("config", "opt", "unset"), Request("need", "//lib", B, 1)),
        facts=(
            Fact(0, "read", "/workspace/a b.c", C),
            Fact(0, "stat", "/workspace/a b.c", "file:-:3"),
            Fact(1, "stat", "/workspace/x.h", "!undeclared-read:absent"),
        ),
        violations=(Access("undeclared-read", "x.h", "cc1"),),
        writes=("a.o",),
    )
    assert (Shallow.decode(body), trace.encode()) == (trace, body)


def test_a_deep_trace():
    body, trace = f"hermetic-deep 1\ndeep {A}\ndep //lib {B}\n".encode(), Deep(A, {"//lib": B})
    assert (Deep.decode(body), trace.encode()) == (trace, body)


def test_a_host_set():
    body = f"hermetic-host 1\nhost {A}\nstat 0 /bin link:usr/bin\n".encode()
    host = HostSet(A, (Fact(0, "stat", "/bin", "link:usr/bin"),))
    assert (HostSet.decode(body), host.encode()) == (host, body)


def test_a_record():
    body = f"""hermetic-record 1
target //app
shallow {A}
deep {B}
verified {A}
rejected {C}
kept {B}
reasons a.c%20changed
""".encode()
    body += f"sum {blake2b_256(body)}\n".encode()
    record = Record("//app", [A], [B], [A], [C], [B], ["a.c changed"])
    assert (records.decode(body), record.encode()) == (record, body)


def test_a_build_puts_each_object_in_its_place(ws):
    define(ws, t=raw('printf text >"$HERMETIC_OUT/out"'))
    blob = blake2b_256(b"text")
    manifest = f"hermetic-tree 1\nfile out {blob} 4\n".encode()
    tree, key = blake2b_256(manifest), blake2b_256(b"hermetic target 1\0//t")
    assert ws.build().target("//t")["tree"] == tree
    store = ws / ".hermetic"
    assert (store / "VERSION").read_text() == "hermetic-store 1\n"
    assert (store / "cas/blob" / blob[:2] / blob).read_bytes() == b"text"
    assert (store / "cas/tree" / tree[:2] / tree).read_bytes() == manifest
    assert (store / "build/cache" / tree[:2] / tree / "out").read_bytes() == b"text"
    assert records.decode((store / "build/target" / key[:2] / key).read_bytes()).target == "//t"


def test_a_newer_store_is_refused_and_left_alone(ws):
    define(ws, t=raw("true"))
    ws.build()
    ws.write(".hermetic/VERSION", "hermetic-store 2\n")
    ws.write(".hermetic/cas/blob/00/of-a-newer-kind")
    for command in (["build", "--no-cache"], ["gc"], ["fsck", "--repair"]):
        assert "upgrade" in ws.hermetic(*command, code=2).stderr
    assert (ws / ".hermetic/cas/blob/00/of-a-newer-kind").exists()
