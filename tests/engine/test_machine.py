"""Faults that make two plain builds differ. In a manifest each is pinned, or else caught and not shared."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from hermetic.reproduce.axes import NATIVE_REMEDY
from tests.workspace import HERMETIC, Result, Workspace

MACHINE, ORDER = "depends-on-machine", "depends-on-listing-order"
MANY = "for n in q w e r t y u i o p a s; do : >$n; done"
PINNED = {
    "path": "pwd -P",
    "path-length": "pwd | wc -c",
    "debug-info": "cc -g -gz -c src/a.c -o /tmp/a.o; cat /tmp/a.o",
    "input-order": "find src",
    "input-times": "tar cf - src",
    "gzip-header": "gzip -c src/a.c",
    "variable": "echo ${FLAVOUR-}",
    "locale": "locale; date -d @0",
    "home": "echo ~",
    "host-name": "uname -n; cat /proc/sys/kernel/domainname",
    "user": "id",
    "umask": "touch new; stat -c %a new",
    "process-number": "echo $$ $PPID; sh -c 'echo $$'",
}
DEPENDENT = {
    "kernel": ("uname -r", MACHINE),
    "kernel-file": ("cksum </proc/version", MACHINE),
    "needs-kernel": ("uname -r | grep -qv ^2", MACHINE),
    "features": ("grep -m1 -E '^(flags|Features)' /proc/cpuinfo", MACHINE),
    "memory": ("grep MemTotal /proc/meminfo", MACHINE),
    "boot": ("cat /proc/sys/kernel/random/boot_id", MACHINE),
    "own-order": (f"mkdir new; cd new; {MANY}; find .", ORDER),
    "output-order": (f"cd $HERMETIC_OUT; {MANY}; find .", ORDER),
}
VARYING = {
    "clock": "date +%s",
    "year": "date +%Y",
    "cpus": "nproc",
    "random": "head -c 16 /dev/urandom",
    "own-times": "touch new; tar cf - new",
    "kernel-and-year": "uname -r; date +%Y",
}
OLD_KERNEL = ["setarch", "--uname-2.6"]


def recipes(ws, commands):
    ws.write("src/a.c", "const char *file = __FILE__;\n")
    table = "[targets.\"//{}\"]\ninputs = [\"src\"]\nrun = '''exec >$HERMETIC_OUT/out; {} '''\n"
    ws.manifest("".join(table.format(*each) for each in commands.items()))


def build_under(ws, wrapper, *args, code=0):
    command = [*wrapper, *HERMETIC, "build", "--json", *args]
    result = Result(subprocess.run(command, cwd=ws.root, env=ws.env, capture_output=True))
    assert result.code == code, result.stderr
    return result


def findings(result):
    found = result.report["findings"]
    return {(each["target"][2:], each["kind"]) for each in found if each["kind"].startswith("depends-on-")}


def verified(result):
    return {each["name"][2:] for each in result.report["targets"] if each["verified"]}


@pytest.fixture
def other_processor(tmp_path):
    """A wrapper for a command."""
    text = re.sub(r"(?m)^((?:flags|Features)\s*:).*", r"\1 few", Path("/proc/cpuinfo").read_text())
    (tmp_path / "cpuinfo").write_text(text)
    script = 'mount --bind "$0" /proc/cpuinfo && exec "$@"'
    return ["unshare", "--mount", "--map-root-user", "sh", "-c", script, tmp_path / "cpuinfo"]


def test_what_the_sandbox_pins_is_the_same_elsewhere(ws, tmp_path):
    recipes(ws, PINNED)
    first = ws.verify("--strict")
    assert verified(first) == PINNED.keys()
    other = Workspace(tmp_path / "a" / "longer path")
    shutil.copytree(ws / "src", other / "src", copy_function=shutil.copy)
    shutil.copy(ws / "hermetic.toml", other.root)
    other.env |= {"FLAVOUR": "salt", "TZ": "Asia/Tokyo", "LC_ALL": "C", "USER": "someone"}
    rename = 'hostname far && echo away >/proc/sys/kernel/domainname && umask 077 && exec "$@"'
    if os.geteuid() == 0:
        elsewhere = ["setpriv", "--groups", "4,20", "unshare", "--uts", "sh", "-c", rename, "sh"]
    else:
        elsewhere = ["unshare", "--uts", "--map-root-user", "sh", "-c", rename, "sh"]
    second = build_under(other, elsewhere)
    assert len(second.ran) == len(PINNED)
    for each in first.report["targets"]:
        assert each["tree"] == second.target(each["name"])["tree"], each["name"]


def test_what_it_does_not_pin_is_a_finding_or_a_mismatch(ws):
    recipes(ws, {name: command for name, (command, _) in DEPENDENT.items()} | VARYING)
    result = ws.verify(code=4)
    assert findings(result) == {(name, kind) for name, (_, kind) in DEPENDENT.items()}
    assert {each["target"][2:] for each in result.report["mismatches"]} == VARYING.keys()
    assert not verified(result)


def test_a_result_that_depends_on_the_kernel_is_a_hit_only_on_the_same_one(ws):
    recipes(ws, {"kernel": "uname -r", "plain": "echo"})
    assert verified(ws.verify()) == {"plain"}
    assert ws.build().ran == ws.build().ran == set()
    moved = build_under(ws, OLD_KERNEL)
    assert moved.ran == {"//kernel"} and moved.target("//kernel")["reasons"] == ["/proc/version changed"]
    assert ws.build().ran == set() and ws.output("kernel/out").strip() == os.uname().release


def test_a_mended_script_is_shared_again(ws):
    recipes(ws, {"a": "sh src/script"})
    ws.write("src/script", "uname -r")
    ws.verify("--strict", code=4)
    ws.write("src/script", "uname -s")
    assert verified(ws.verify("--strict")) == {"a"}
    assert build_under(ws, OLD_KERNEL).ran == set()


def test_a_recipe_that_asks_the_processor_is_keyed_on_it_from_its_first_build(ws, other_processor):
    compile_ = "-c src/a.c -o $HERMETIC_OUT/a.o"
    asking = {
        "flag": f"cc -mtune=native {compile_}",
        "hidden-flag": f"cc $(cat src/flags) {compile_}",
        "response-file": f"cc @src/flags {compile_}",
        "cpuinfo": "cat /proc/cpuinfo >/dev/null",
    }
    recipes(ws, asking | {"plain": f"cc {compile_}", "mentions": "cat src/flags"})
    ws.write("src/flags", "-mtune=native")
    ws.build("-j1")
    assert ws.build().ran == set()
    moved = build_under(ws, other_processor, "--require-cached", "-k", code=1)  # no sandbox starts there
    assert {name[2:] for name, status in moved.statuses.items() if status == "failed"} == asking.keys()
    result = ws.verify()
    assert not result.ran and findings(result) == {(name, MACHINE) for name in asking}
    assert result.stderr.count(NATIVE_REMEDY) == 1


def test_changed_reruns_only_what_is_new_and_remembers_the_findings(ws):
    commands = {"kernel": "uname -r", "plain": "echo", "edited": "cat src/a.c"}
    recipes(ws, commands)
    ws.verify()
    ws.write("src/a.c", "new")
    result = ws.verify("--changed", "--strict", code=4)
    assert re.findall("(?m)^(?:not )?verified (.*)", result.stderr) == ["//edited"]
    assert findings(result) == {("kernel", MACHINE)} and verified(result) == {"plain", "edited"}


def test_a_baseline_accepts_differences_and_leaves_them_unverified(ws):
    commands = {"kernel": "uname -r", "random": VARYING["random"]}
    recipes(ws, commands)
    ws.verify("--strict", "--write-baseline", "known.json")
    known = ws.verify("--strict", "--baseline", "known.json")
    assert len(known.report["baselined"]) == 2 and not verified(known)
    recipes(ws, commands | {"new": "nproc"})
    (mismatch,) = ws.verify("--baseline", "known.json", code=4).report["mismatches"]
    assert mismatch["target"] == "//new"


def test_a_result_that_libfaketime_changes_is_served_but_never_verified(ws):
    recipes(ws, {"prints": "env", "fails": 'test -z "${FAKETIME-}"'})
    result = ws.verify("--strict")
    assert not verified(result) and "itself disturbs" in result.report["warnings"][0]
    assert ws.build().ran == set()


def test_tests_are_verified_too(ws):
    ws.manifest("""
        [targets."//check"]
        test = true
        run = 'true'
        """)
    assert verified(ws.verify()) == verified(ws.verify("//...")) == {"check"}
