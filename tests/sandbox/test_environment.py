"""What a recipe finds around it is the same on every machine, and is its own."""

import os
import signal
import socket

from tests.engine.caching.projects import define, files, raw, rebuilt, target

CONNECT = """
import socket, sys
try:
    socket.create_connection(("127.0.0.1", int(sys.argv[1])))
    print("connected")
except ConnectionRefusedError:
    print("refused")
"""
# The server closes first, so its port is left in TIME_WAIT.
SERVE = """
import socket
server = socket.socket()
server.bind(("127.0.0.1", 8000))
server.listen()
with socket.create_connection(server.getsockname()):
    server.accept()[0].close()
print("served")
"""


def test_the_environment_holds_nothing_of_the_callers(ws):
    define(ws, t=target("env"))
    outside = {"TZ": "Asia/Tokyo", "LC_ALL": "C", "HOME": "/nowhere", "CFLAGS": "-O3", "TMPDIR": "/var/tmp"}
    assert dict(line.split("=", 1) for line in rebuilt(ws, env=outside).splitlines()) == {
        "HERMETIC_OUT": "/hermetic/out",
        "HERMETIC_TARGET": "//t",
        "HERMETIC_WORKSPACE": "/workspace",
        "HOME": "/tmp/home",
        "LANG": "C.UTF-8",
        "LOGNAME": "hermetic",
        "PATH": "/hermetic/bin:/usr/local/bin:/usr/bin:/bin",
        "PWD": "/workspace",
        "SOURCE_DATE_EPOCH": "946684800",
        "TMPDIR": "/tmp",
        "TZ": "UTC",
        "USER": "hermetic",
    }


def test_user_host_name_umask_and_time_zone_are_fixed(ws):
    define(ws, t=target("id -un; id -u; id -g; uname -n; umask; date +%Z; cat"))
    assert rebuilt(ws, umask=0o077).split() == ["hermetic", "1000", "1000", "hermetic", "0022", "UTC"]


def test_the_output_folder_has_one_mode_whatever_the_callers_umask(ws):
    define(ws, t=target('stat -c %a "$HERMETIC_OUT"'))
    assert rebuilt(ws, umask=0o077) == "755\n"


def test_no_signal_is_ignored_or_blocked_because_the_caller_does_so(ws):
    def like_nohup():
        for number in (signal.SIGHUP, signal.SIGTERM, signal.SIGUSR1):
            signal.signal(number, signal.SIG_IGN)
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGALRM])

    define(ws, t=target("exec grep -E 'Sig(Ign|Blk)' /proc/self/status"))
    masks = rebuilt(ws, preexec_fn=like_nohup).split()[1::2]
    assert [int(mask, 16) & 0x7FFFFFFF for mask in masks] == [0, 0]  # the C library keeps the next two


def test_no_descriptor_is_inherited(ws):
    define(ws, t=target("exec ls /proc/self/fd"))
    with open(os.devnull) as extra:
        assert rebuilt(ws, pass_fds=[extra.fileno()]).split() == [
            "0",
            "1",
            "2",
            "3",
        ]  # 3 is the listing's own


def test_inputs_have_fixed_times_owners_and_modes(ws):
    ws.write("d/plain").chmod(0o600)
    ws.write("d/tool").chmod(0o4710)
    (ws / "d").chmod(0o700)
    define(ws, t=target("stat -c '%a %U %G %h %X %Y %Z' d d/plain d/tool", "d"))
    rest = "hermetic hermetic 1" + " 946684800" * 3
    assert rebuilt(ws).splitlines() == [f"{mode} {rest}" for mode in (755, 644, 755)]


def test_listings_are_sorted(ws):
    names = [f"{number * 37 % 500:03}" for number in range(500)]
    files(ws, {f"d/{name}": "" for name in names})
    copy = raw('cp d/* "$HERMETIC_OUT"', "d")
    define(ws, a=copy, t=target("ls -U d; ls -U $(hermetic need //a)", "d"))
    assert rebuilt(ws).split() == sorted(names) * 2


def test_temporary_folders_are_empty_and_private(ws):
    name = f"hermetic-test-{os.urandom(8).hex()}"
    places = ["/tmp", "/var/tmp", "/dev/shm", "$HOME", "/workspace"]
    run = "\n".join(f"ls -A {place}; touch {place}/{name}" for place in places)
    define(ws, a=target(run), t=target(run, deps=["//a"]))
    assert rebuilt(ws, "-j1") == ws.output("a/out")
    assert name not in ws.output("t/out")
    assert not any(os.path.exists(f"{place}/{name}") for place in ("/tmp", "/var/tmp", "/dev/shm", ws.root))


def test_a_run_has_namespaces_of_its_own_and_no_capability(ws):
    kinds = [f"/proc/self/ns/{kind}" for kind in ("user", "mnt", "pid", "net", "ipc", "uts")]
    define(ws, t=target(f"readlink {' '.join(kinds)}; grep CapEff /proc/self/status"))
    *namespaces, capabilities = rebuilt(ws).splitlines()
    assert len(namespaces) == len(kinds) and set(namespaces).isdisjoint(map(os.readlink, kinds))
    assert int(capabilities.split()[1], 16) == 0


def test_a_server_on_the_hosts_loopback_is_reached_only_with_network(ws):
    with socket.create_server(("127.0.0.1", 0)) as server:
        ws.write("connect.py", CONNECT)
        run = f"python3 connect.py {server.getsockname()[1]}"
        define(
            ws,
            before=target(run, "connect.py"),
            open=target(run, "connect.py", deps=["//before"], network=True, cache=False),
            after=target(run, "connect.py", deps=["//open"]),
        )
        ws.build("-j1")
    said = [ws.output(f"{name}/out").strip() for name in ("before", "open", "after")]
    assert said == ["refused", "connected", "refused"]


def test_a_port_that_one_run_has_used_is_free_for_the_next(ws):
    ws.write("serve.py", SERVE)
    run = "python3 serve.py"
    define(ws, a=target(run, "serve.py"), t=target(run, "serve.py", deps=["//a"]))
    assert rebuilt(ws, "-j1") == "served\n"


def test_a_socket_or_fifo_in_the_checkout_is_not_served(ws, monkeypatch):
    monkeypatch.chdir(ws.root)
    os.mkfifo("pipe")
    with socket.socket(socket.AF_UNIX) as server:
        server.bind("socket")
        define(ws, t=target("ls; cat pipe socket || echo absent", "pipe", "socket"))
        assert rebuilt(ws) == "absent\n"
