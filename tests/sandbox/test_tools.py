"""Ordinary tools and system calls work in the sandbox, with no violation."""

import shutil
import subprocess
from pathlib import Path

import pytest

from tests.engine.caching.projects import assert_clean, cached, contents, define, files, raw, rebuilt, target
from tests.workspace import Workspace

HELLO_C = '#include <stdio.h>\nint main(void) { puts("ok"); }\n'
CMAKE = "cmake_minimum_required(VERSION 3.13)\nproject(hello C)\nadd_executable(hello hello.c)\n"
POOL = """
import multiprocessing, getpass, socket, ssl, tempfile, time, uuid
if __name__ == "__main__":
    getpass.getuser(), socket.getfqdn(), ssl.create_default_context(), time.localtime(), uuid.uuid4()
    for method in ("fork", "spawn", "forkserver"):
        with multiprocessing.get_context(method).Pool(2) as pool:
            assert pool.map(abs, [-1, -2]) == [1, 2]
    print("ok")
"""
MAPPING = """
import mmap
for name in ("in", "new"):
    with open(name, "a+b") as file:
        file.truncate(2)
        with mmap.mmap(file.fileno(), 2) as mapped:
            mapped[:] = b"ok"
assert open("in").read() == open("new").read()
print(open("in").read())
"""
WAL = """
import sqlite3
writer = sqlite3.connect("db", isolation_level=None)
assert writer.execute("pragma journal_mode=wal").fetchone() == ("wal",)
writer.executescript("create table t(x); insert into t values ('ok')")
print(*sqlite3.connect("db").execute("select x from t").fetchone())
"""
SOCKETS = """
import socket
for family, address in ((socket.AF_UNIX, "socket"), (socket.AF_INET, ("localhost", 0))):
    server, client = socket.socket(family), socket.socket(family)
    server.bind(address)
    server.listen()
    client.connect(server.getsockname())
    client.send(b"ok")
    word = server.accept()[0].recv(2)
print(word.decode())
"""
JAVA = 'class Hello { public static void main(String[] a) { System.out.println("ok"); } }'

# Each prints "ok".
USES = {
    "gcc": ({"hello.c": HELLO_C}, "gcc -O2 -flto hello.c -o hello; ./hello"),
    "g++": ({"a.cc": '#include <iostream>\nint main() { std::cout << "ok\\n"; }'}, "g++ a.cc; ./a.out"),
    "make": ({"hello.c": HELLO_C, "Makefile": "hello: hello.o\n"}, "make -j2 >&2; ./hello"),
    "cmake": (
        {"hello.c": HELLO_C, "CMakeLists.txt": CMAKE},
        "cmake -B build >&2; cmake --build build >&2; build/hello",
    ),
    "ar and ranlib": ({"hello.c": HELLO_C}, "cc -c hello.c; ar rc l.a hello.o; ranlib l.a; cc l.a; ./a.out"),
    "python multiprocessing": ({"pool.py": POOL}, "python3 pool.py"),
    "node": (
        {"main.js": 'console.log(require("./word"))', "word.js": 'module.exports = "ok"'},
        "node main.js",
    ),
    "javac": ({"Hello.java": JAVA}, "javac Hello.java; java Hello"),
    "tar": ({"d/in": "ok\n"}, "tar -czf a.tgz d; mkdir x; tar -xpf a.tgz -C x; cat x/d/in"),
    "git": (
        {"in": ""},
        "git init -q; git add in; git -c user.name=a -c user.email=a@b commit -qm ok; git log --format=%s",
    ),
    "bash": ({"in": "ok\n"}, "bash -lc 'cat <(cat in) >/dev/stdout'"),
    "sed in place": ({"in": "no\n"}, "sed -i s/no/ok/ in; cat in"),
    "a moved input folder": ({"d/in": "ok\n"}, "mv d e; [ ! -e d ]; cat e/in"),
    "hard links": ({"in": ""}, "touch a; ln a b; [ a -ef b ]; ln in c; echo ok >c; cat in >a; cat b"),
    "mmap": ({"in": "no", "map.py": MAPPING}, "python3 map.py"),
    "sqlite wal": ({"wal.py": WAL}, "python3 wal.py"),
    "flock": ({"in": ""}, 'for f in in new; do flock $f sh -c "! flock -n $f true"; done; echo ok'),
    "fifos": ({}, "mkfifo pipe; echo ok >pipe & cat pipe"),
    "sockets": ({"talk.py": SOCKETS}, "python3 talk.py"),
    "terminals": ({}, "python3 -c 'import os; assert os.isatty(os.openpty()[1])'; echo ok"),
    "a closed pipe": ({}, "yes ok | head -1"),
}


@pytest.mark.parametrize("use", USES)
def test_it_works_with_no_violation_and_is_then_cached(ws, use):
    sources, run = USES[use]
    files(ws, sources)
    define(ws, t=target(run, *sources))
    assert rebuilt(ws) == "ok\n"
    cached(ws)


def test_cargo_works_with_no_violation(ws):
    assert shutil.which("cargo")
    sysroot = subprocess.run(["rustc", "--print", "sysroot"], capture_output=True, text=True, check=True)
    toolchain = Path(sysroot.stdout.strip())
    manifest = '[package]\nname = "hello"\nversion = "0.1.0"\nedition = "2021"\n'
    files(ws, {"Cargo.toml": manifest, "src/main.rs": 'fn main() { println!("ok"); }'})
    host = {"paths": [str(toolchain)], "bin": [str(toolchain / "bin")]}
    define(ws, {"host": host}, t=target("cargo run --offline", "Cargo.toml", "src"))
    assert rebuilt(ws) == "ok\n"
    cached(ws)


def test_debug_information_is_the_same_in_two_checkouts(tmp_path):
    made = []
    for name in ("here", "somewhere/else"):
        ws = Workspace(tmp_path / name)
        ws.write("hello.c", f"{HELLO_C}char *built = __DATE__ __TIME__ __TIMESTAMP__ __FILE__;\n")
        define(ws, t=raw('cc -g "$PWD/hello.c" -o "$HERMETIC_OUT/hello"', "hello.c"))
        assert ws.build().ran == {"//t"}
        made.append((ws / "hermetic-out/t/hello").read_bytes())
    assert made[0] == made[1]


def test_no_write_reaches_the_checkout_or_the_store(ws):
    files(ws, {"src/input": "x\n", "src/doomed": "", "src/mode": ""})
    run = """
        dep=$(hermetic need //a)
        ln src/input x; echo y >>x; echo z >>src/input; rm src/doomed; chmod +x src/mode; touch src/new
        ln $dep/out linked && echo y >>linked
        ln $dep/out "$HERMETIC_OUT/linked" && echo y >>"$HERMETIC_OUT/linked"
        (echo y >>$dep/out) || chmod +x $dep/out || rm $dep/out || touch $dep/new || echo refused
    """
    define(ws, a=target("echo x"), t=target(run, "src"))
    ws.build("//a")
    before = contents(ws / "src"), contents(ws / "hermetic-out/a")
    assert rebuilt(ws) == "refused\n"
    assert (contents(ws / "src"), contents(ws / "hermetic-out/a")) == before
    assert not (ws / "x").exists()
    assert_clean(ws)
