"""The sandbox works on unusual machines, or says why it cannot and runs nothing."""

import os
import tarfile

import pytest

from tests.engine.caching.projects import assert_clean, cached, define, files, folder_in, raw, rebuilt, target
from tests.sandbox import processes
from tests.sandbox.barrier import BARRIER, Held, build_through
from tests.sandbox.machines import IS_ROOT, machine, ordinary_user
from tests.workspace import Workspace

NO_FUSE = """
mkdir dev; mount -t tmpfs dev dev
for name in null zero full random urandom tty; do touch dev/$name; mount --bind /dev/$name dev/$name; done
mount --rbind dev /dev
"""
DENIED_FUSE = "mount --bind /dev/fuse /dev/fuse; mount -o remount,bind,nodev /dev/fuse"
# The limit belongs to the machine's own user namespace.
NO_NAMESPACES = "echo 0 >/proc/sys/user/max_user_namespaces"
APPARMOR = f"""{NO_NAMESPACES}
mkdir kernel; echo 1 >kernel/apparmor_restrict_unprivileged_userns; mount --bind kernel /proc/sys/kernel
"""
WITHOUT_PRIVILEGES = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"]

BROKEN = {
    "no FUSE device": (NO_FUSE, [], "modprobe fuse"),
    "a denied FUSE device": (DENIED_FUSE, [], "chmod 666 /dev/fuse"),
    "no user namespaces for root": (NO_NAMESPACES, [], "user.max_user_namespaces"),
    "no user namespaces for a user": (NO_NAMESPACES, WITHOUT_PRIVILEGES, "user.max_user_namespaces"),
    "AppArmor": (APPARMOR, WITHOUT_PRIVILEGES, "apparmor_restrict_unprivileged_userns=0"),
}


@pytest.mark.parametrize("fault", BROKEN)
def test_a_machine_that_cannot_sandbox_gets_its_own_fix_and_runs_nothing(fault):
    script, wrapper, fix = BROKEN[fault]
    with machine(own_users=True) as ws:
        ws.prepare(script)
        ws.wrapper = wrapper
        define(ws, t=target("echo it was run >&2"))
        built, doctor = ws.build(code=5), ws.hermetic("doctor", code=5)
        for result in (built, doctor, ws.hermetic("run", "--", "echo", "it was run", code=5)):
            said = result.stdout + result.stderr
            assert {other for _, _, other in BROKEN.values() if other in said} == {fix}, said
            assert "it was run" not in said
        assert built.report["ok"] is False


def exercise(ws, *args):
    """A build that takes every path: learned tools, writes, a dependency and a violation."""
    files(ws, {"a.c": "int a;", "b.c": "int b;", "c.c": "int c;", "undeclared": ""})
    items = raw('cc -c $HERMETIC_ITEM; echo >>$HERMETIC_ITEM; mv *.o "$HERMETIC_OUT"', foreach="*.c")
    run = (
        "cat undeclared || true; mkdir shut; touch shut/x; chmod 0 shut; id -un; ls $(hermetic need //items)"
    )
    define(ws, items=items, t=target(run))
    result = ws.build("-j1", *args, code=3)
    assert [(found["path"], found["process"]) for found in result.report["violations"]] == [
        ("undeclared", "cat")
    ]
    assert result.statuses["//t"] == "ran"
    cached(ws, "-j1", *args, code=3)
    assert_clean(ws, *args)
    return result.target("//t")["path"]


EXERCISED = "hermetic\na.o\nb.o\nc.o\n"


def test_an_ordinary_user_can_build():
    with ordinary_user() as ws:
        exercise(ws)
        assert ws.output("t/out") == EXERCISED
        assert (ws / ".hermetic").stat().st_uid != 0
        assert not list((ws / ".hermetic/build/tmp").iterdir())


FAKEROOT = """touch a; ! chown 0:0 a 2>$HERMETIC_OUT/refusal; chown 1000:1000 a
fakeroot sh -ec 'chown 12:34 a; install -o root -g root a b; tar cf $HERMETIC_OUT/p.tar a b'"""


@pytest.mark.parametrize("user", [machine, ordinary_user])
def test_chown_is_refused_as_for_any_user_so_fakeroot_works(user):
    with user() as ws:
        define(ws, t=raw(FAKEROOT))
        ws.build()
        assert "Operation not permitted" in ws.output("t/refusal")
        with tarfile.open(ws / "hermetic-out/t/p.tar") as archive:
            assert [(member.uid, member.gid) for member in archive] == [(12, 34), (0, 0)]


DOCKER = "-all,+chown,+dac_override,+fowner,+fsetid,+kill,+setpcap,+sys_chroot,+mknod,+setfcap"


@pytest.mark.skipif(not IS_ROOT, reason="only root can give a checkout to another user")
def test_root_in_a_container_builds_another_users_checkout_or_is_told_whose_it_is():
    with machine() as ws:
        ws.write("private", "text").chmod(0o600)
        define(ws, t=target("cat private; id -u", "private"))
        ws.prepare("chown -R 4321:4321 project; chmod 750 project")
        ws.wrapper = ["setpriv", f"--bounding-set={DOCKER}"]
        assert "--user 4321:4321" in ws.build(code=5).report["error"]
        assert "--user 4321:4321" in ws.hermetic("doctor", code=5).stdout
        ws.wrapper = ["setpriv", f"--bounding-set={DOCKER},+setuid,+setgid"]
        assert rebuilt(ws) == "text1000\n"


def test_an_ordinary_users_killed_build_leaves_nothing_that_the_next_cannot_remove():
    with ordinary_user() as ws:
        define(ws, t=target(f'cd "$HERMETIC_OUT"; mkdir shut; touch shut/x; chmod 0 shut out; {BARRIER}'))
        with Held(ws) as build:
            family = processes.family(build.pid)
            build.process.kill()
        assert processes.survivors(family) == []
        build_through(ws)
        assert (ws / "hermetic-out/t/shut/x").exists()
        assert not list((ws / ".hermetic/build/tmp").iterdir())


@pytest.mark.parametrize("own", [False, True], ids=["as written", "the user's own"])
def test_an_input_that_the_user_may_not_read_fails_by_name_until_it_is_readable(own):
    with ordinary_user() as ws:
        ws.write("locked", "text").chmod(0)
        if own:  # the file server may then read it, as it has every right over the user's files
            os.chown(ws / "locked", ws.root.stat().st_uid, ws.root.stat().st_gid)
        define(ws, t=target("cat locked || true", "locked"))
        assert "locked: Permission denied" in ws.build(code=1).target("//t")["error"]
        (ws / "locked").chmod(0o644)
        assert rebuilt(ws) == "text"


@pytest.mark.parametrize("scratch", ["memory", "disk"])
def test_a_store_on_an_overlay_works_as_in_a_container(scratch):
    with machine() as ws:
        layers = "lowerdir=layers/lower,upperdir=layers/upper,workdir=layers/work,userxattr"
        ws.prepare("mkdir layers top; mount -t tmpfs layers layers; cd layers; mkdir lower upper work")
        ws.prepare(f"mount -t overlay -o {layers} overlay top")
        ws.env["HERMETIC_SCRATCH"] = scratch
        folder = exercise(ws, "--store", ws.home / "top/store")
        assert ws.inside(f"{folder}/out").read_text() == EXERCISED


def test_writes_go_to_a_named_folder_which_a_later_build_clears_after_a_kill(ws, tmp_path):
    (scratch := tmp_path / "scratch").mkdir()
    define(ws, t=target(f"touch written; {BARRIER}"))
    ws.env["HERMETIC_SCRATCH"] = str(tmp_path / "missing")
    assert "HERMETIC_SCRATCH names" in ws.build(code=5).report["error"]
    ws.env["HERMETIC_SCRATCH"] = str(scratch)
    with Held(ws) as build:
        family = processes.family(build.pid)
        build.process.kill()
    assert processes.survivors(family) == []
    assert list(scratch.glob("*/*/*/upper/workspace/written"))
    build_through(ws)
    assert not list(scratch.iterdir())


@pytest.mark.parametrize(
    ("checkout", "store"), [("/tmp", "/tmp"), ("/var/tmp", "/tmp"), ("/tmp", "/dev/shm")]
)
def test_workspace_and_store_may_lie_in_temporary_folders(checkout, store):
    with folder_in(checkout) as root, folder_in(store) as folder:
        ws = Workspace(root)
        exercise(ws, "--store", folder)
        assert ws.output("t/out") == EXERCISED


def test_a_read_only_checkout_builds_with_a_store_elsewhere():
    with machine() as ws:
        ws.make_read_only(ws.root)
        folder = exercise(ws, "--store", ws.home / "store")
        assert ws.inside(f"{folder}/out").read_text() == EXERCISED
        assert "--store" in ws.build(code=1).report["error"]


def test_a_checkout_inside_the_system_toolchain_is_still_hidden():
    with machine() as ws:
        ws.write("undeclared", "seen")
        define(ws, t=target("cat /usr/local/project/undeclared || echo hidden"))
        ws.prepare("mount --bind . /usr/local")
        assert len(ws.build("-C", "/usr/local/project", code=3).violations) == 1
        assert ws.output("t/out") == "hidden\n"
