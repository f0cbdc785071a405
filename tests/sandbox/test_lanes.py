"""Runs take turns in a lane's namespaces, and each must find nothing of the one before."""

import pytest

ADD_KEY = """python3 -c 'import ctypes, os
number = {"x86_64": 248}.get(os.uname().machine, 217)
ctypes.CDLL(None).syscall(number, b"user", b"left-behind", b"x", 1, -4)'"""
QUEUE = (
    """python3 -c 'import ctypes, os; print(ctypes.CDLL("librt.so.1").mq_open(b"/q", {}, 0o600, None) > 0)'"""
)
ABSTRACT_SOCKET = """python3 -c 'import os, signal, socket
server = socket.socket(socket.AF_UNIX); server.bind("\\0name")
os.fork() or signal.pause()'"""
TIME_WAIT = """python3 -c 'import socket
server = socket.create_server(("127.0.0.1", 8000))
with socket.create_connection(server.getsockname()):
    server.accept()[0].close()'"""
TERMINAL = "python3 -c 'import os, signal; print(os.ttyname(os.openpty()[1]), flush=True); {}'"
PLACES = "/tmp /var/tmp /dev/shm $HOME /workspace /hermetic/out"

# What one run leaves, and how the next would notice.
LEFTOVERS = {
    "a process": ("setsid sh -c 'trap \"\" TERM HUP; sleep 1000' & sleep 1000 &", "cat /proc/[0-9]*/comm"),
    "a stopped process": ("sleep 1000 & kill -STOP $!", "echo /proc/[0-9]*"),
    "a process number": ("for n in 1 2 3 4 5; do /bin/true; done", "echo $$ $PPID; sh -c 'echo $$'"),
    "a file": (f"for place in {PLACES}; do touch $place/file; done", f"ls -A {PLACES}"),
    "a System V object": ("ipcmk -M 4096 -S 1 -Q", "ipcs"),
    "a System V number": ("ipcmk -Q; ipcrm --all", "ipcmk -Q"),
    "a message queue": (QUEUE.format("os.O_CREAT"), QUEUE.format("0")),
    "an abstract socket": (ABSTRACT_SOCKET, "cat /proc/net/unix"),
    "a closed connection": (TIME_WAIT, "cat /proc/net/tcp; grep lo: /proc/net/dev"),
    "a terminal": (TERMINAL.format("os.fork() or signal.pause()"), TERMINAL.format("pass")),
    "a key": (ADD_KEY, "grep -c left-behind /proc/keys || true"),
    "a mount": ("unshare -m mount -t tmpfs left /tmp || true", "wc -l </proc/mounts; ls /tmp"),
    "a host name": ("hostname other || true", "uname -n"),
    "a limit or a priority": ("ulimit -n 50; umask 77; renice 5 -p $$ 1 || true", "ulimit -n; umask; nice"),
    "a signal to init": ("for s in INT TERM HUP STOP KILL CHLD; do kill -$s 1; done", "echo alive"),
}


@pytest.mark.parametrize("kind", LEFTOVERS)
def test_a_run_does_not_inherit(box, kind):
    leave, look = LEFTOVERS[kind]
    lane = "readlink /proc/self/ns/pid"
    first, before, _, after, last = box.said(lane, look, leave, look, lane)
    assert first == last, "the runs were meant to share a lane"
    assert after == before


def test_a_run_cannot_reach_the_host_through_its_init(box):
    script = "for path in root/ cwd/ fd/0 environ; do ! ls -L /proc/1/$path/. && ! cat /proc/1/$path; done"
    (said,) = box.said(f"{script}; cat /proc/1/comm")
    assert said.count("Permission denied") >= 7 and said.endswith("hermetic\n")


def test_the_way_up_from_the_root_leads_nowhere(box):
    top, above = box.said("ls /", "cd -P /usr/../../..; ls")
    assert top == above


def test_a_run_can_make_namespaces_of_its_own(box):
    assert box.said("unshare --user --mount true && echo made") == ["made\n"]


def test_a_run_may_signal_its_whole_group(box):
    assert box.said("sleep 1000 & trap '' TERM; kill 0; wait; echo done", "echo next") == ["done\n", "next\n"]


def test_an_orphan_is_reaped_while_the_run_goes_on(box):
    assert box.said("pid=$(sh -c 'true & echo $!'); while [ -e /proc/$pid ]; do :; done; echo gone") == [
        "gone\n"
    ]


def test_a_command_starts_or_fails_as_in_a_shell(box):
    (box.root / "plain").write_text("echo no first line")
    (box.root / "plain").chmod(0o755)
    (box.root / "data").write_text("")
    commands = [("./plain",), ("no-such-tool",), ("./data",), ("echo", "a\0b"), ("echo", "found")]
    outcomes = box.run(*(box.job("", "plain", "data", command=command) for command in commands))
    assert [(outcome.status, outcome.log) for outcome in outcomes] == [
        (0, b"no first line\n"),
        (127, b"hermetic: cannot run no-such-tool: No such file or directory\n"),
        (126, b"hermetic: cannot run ./data: Permission denied\n"),
        (126, b"hermetic: cannot run echo: embedded null byte\n"),
        (0, b"found\n"),
    ]
