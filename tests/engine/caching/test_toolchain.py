"""The host's files are tracked like inputs, and those outside the allowed paths are hidden."""

import os
import subprocess

import pytest

from tests.engine.caching.projects import (
    cached,
    define,
    files,
    folder_in,
    link,
    printed,
    program,
    raw,
    rebuilt,
    remove,
    target,
)
from tests.sandbox.machines import machine

ITEMS = [f"{number}.c" for number in range(8)]


def allowing(*paths, bin=()):
    return {"host": {"paths": list(map(str, paths)), "bin": list(map(str, bin))}}


def for_each_item(ws, top, run):
    files(ws, dict.fromkeys(ITEMS, ""))
    define(ws, top, t=raw(f'exec >"$HERMETIC_OUT/$HERMETIC_ITEM"\n{run}', foreach="*.c"))


def outputs(ws, *args):
    ws.build(*args)
    return [ws.output(f"t/{item}") for item in ITEMS]


def compile_c(source, output, *flags):
    subprocess.run(["cc", "-xc", "-", "-o", output, *flags], input=source.encode(), check=True)


def test_a_tool_replaced_at_the_same_path_rebuilds_what_used_it_and_no_more(ws, host):
    program(host / "tool", "echo 1")
    define(ws, allowing(bin=[host]), t=target("tool"), other=target("echo other"))
    assert rebuilt(ws) == "1\n"
    cached(ws)
    program(host / "tool", "echo 2")
    result = ws.build()
    assert result.ran == {"//t"}
    assert result.target("//t")["reasons"] == [f"{host}/tool changed"]
    assert ws.output("t/out") == "2\n"


@pytest.mark.parametrize("jobs", ["-j1", "-j6"])
def test_every_one_of_many_runs_follows_the_tool_that_they_share(ws, host, jobs):
    program(host / "tool", "echo 1")
    for_each_item(ws, allowing(bin=[host]), "tool")
    assert outputs(ws, jobs) == ["1\n"] * len(ITEMS)
    program(host / "tool", "echo 2")
    assert outputs(ws, jobs) == ["2\n"] * len(ITEMS)


def test_a_host_file_that_only_a_late_run_reads_is_tracked(ws, host):
    (host / "data").write_text("1")
    for_each_item(ws, allowing(host), f"if [ $HERMETIC_ITEM = 6.c ]; then cat {host}/data; fi")
    assert outputs(ws, "-j1")[6] == "1"
    (host / "data").write_text("2")
    assert outputs(ws, "-j1")[6] == "2"


def test_every_one_of_many_runs_follows_a_tool_that_newly_shadows_another(ws, host):
    (host / "first").mkdir()
    program(host / "second/tool", "echo second")
    for_each_item(ws, allowing(bin=[host / "first", host / "second"]), "tool")
    assert set(outputs(ws, "-j1")) == {"second\n"}
    program(host / "first/tool", "echo first")
    assert set(outputs(ws, "-j1")) == {"first\n"}
    (host / "first/tool").chmod(0o644)
    assert set(outputs(ws, "-j1")) == {"second\n"}


def test_a_tool_in_a_new_folder_shadows_one_of_the_system(ws, host):
    define(ws, allowing(bin=[host / "bin"]), t=target("uname"))
    assert rebuilt(ws) == "Linux\n"
    program(host / "bin/uname", "echo mine")
    assert rebuilt(ws) == "mine\n"


def test_every_one_of_many_runs_follows_a_host_listing(ws, host):
    program(host / "plugins/a", "")
    for_each_item(ws, allowing(host), f"cat {host}/plugins/a >/dev/null; ls -U {host}/plugins")
    assert set(outputs(ws, "-j1")) == {"a\n"}
    program(host / "plugins/0", "")
    assert set(outputs(ws, "-j1")) == {"0\na\n"}


def test_early_and_late_runs_archive_a_host_folder_alike(ws, host):
    program(host / "sdk/bin/tool", "")
    link(host / "sdk/bin/alias", "tool")
    for_each_item(ws, allowing(host), f"{host}/sdk/bin/alias; tar -cC {host} sdk | cksum")
    assert len(set(outputs(ws, "-j1"))) == 1


def test_a_retargeted_link_to_a_tool_rebuilds(ws, host):
    for version in "12":
        program(host / f"tool-{version}", f"echo {version}")
    link(host / "tool", "tool-1")
    for_each_item(ws, allowing(bin=[host]), "tool")
    assert set(outputs(ws, "-j1")) == {"1\n"}
    link(host / "tool", "tool-2")
    assert set(outputs(ws, "-j1")) == {"2\n"}


def test_an_allowed_path_that_is_a_link_is_followed_to_its_new_target(ws, host):
    for version in "12":
        program(host / f"sdk-{version}/tool", f"echo {version}")
    link(host / "sdk", "sdk-1")
    define(ws, allowing(bin=[host / "sdk"]), t=target("tool"))
    assert rebuilt(ws) == "1\n"
    link(host / "sdk", "sdk-2")
    assert rebuilt(ws) == "2\n"


def test_a_changed_shared_library_rebuilds(ws, host):
    compile_c("int word() { return 1; }", host / "libword.so", "-shared", "-fPIC")
    main = '#include <stdio.h>\nint word(); int main() { printf("%d", word()); }'
    compile_c(main, host / "tool", f"-L{host}", "-lword", f"-Wl,-rpath,{host}")
    define(ws, allowing(bin=[host]), t=target("tool"))
    assert rebuilt(ws) == "1"
    compile_c("int word() { return 2; }", host / "libword.so", "-shared", "-fPIC")
    assert ws.build().target("//t")["reasons"] == [f"{host}/libword.so changed"]
    assert ws.output("t/out") == "2"


def test_the_system_toolchain_is_tracked_with_no_declaration():
    with machine() as ws:
        headers = ws.home / "include"
        headers.mkdir()
        ws.prepare("mount --bind include /usr/local/include")
        ws.write("m.c", "#include <sysexits.h>\nEX_USAGE\n")
        define(ws, t=target("cc -E -P m.c", "m.c"))
        assert rebuilt(ws).strip() == "64"
        for value in ("1", "2"):
            (headers / "sysexits.h").write_text(f"#define EX_USAGE {value}\n")
            assert rebuilt(ws).strip() == value


def test_a_new_python_does_not_rebuild_c(ws, host):
    program(host / "python3", 'exec /usr/bin/python3 "$@"')
    ws.write("m.c", "int x;")
    compile_it = raw('cc -c m.c -o "$HERMETIC_OUT/m.o"', "m.c", deps=["//python"])
    define(ws, allowing(bin=[host]), python=target("python3 -c 'print(1)'"), c=compile_it)
    ws.build("-j1")
    program(host / "python3", 'exec /usr/bin/python3 -B "$@"')
    assert ws.build("-j1").ran == {"//python"}


@pytest.fixture
def outside(host):
    """A host file beside an allowed folder."""
    (host / "sdk").mkdir()
    (host / "secret").write_text("seen")
    return host / "secret"


@pytest.mark.parametrize(("mode", "code"), [("enforce", 3), ("record", 0)])
def test_a_file_outside_the_allowed_paths_is_hidden_and_reported_in_every_mode(ws, outside, mode, code):
    define(ws, allowing(outside.parent / "sdk"), t=target(f"cat {outside} || echo hidden"))
    (violation,) = ws.build("--mode", mode, code=code).report["violations"]
    expected = {"kind": "undeclared-host-read", "path": str(outside), "process": "cat"}
    assert expected.items() <= violation.items()
    assert ws.output("t/out") == "hidden\n"


def test_a_hidden_host_file_is_blamed_on_each_run_that_asks_for_it_and_no_other(ws, outside):
    run = f"case $HERMETIC_ITEM in [12567].c) cat {outside} || true;; *) cat /dev/null;; esac"
    for_each_item(ws, allowing(outside.parent / "sdk"), run)
    expected = {(f"//t[{number}.c]", "undeclared-host-read", str(outside)) for number in "12567"}
    assert ws.build("-j1", code=3).violations == expected
    assert cached(ws, code=3).violations == expected


def test_the_violation_follows_the_hidden_file_and_the_allowed_paths(ws, outside):
    recipe = target(f"cat {outside} || echo hidden")
    define(ws, allowing(outside.parent / "sdk", outside), t=recipe)
    assert printed(ws) == "seen"
    define(ws, allowing(outside.parent / "sdk"), t=recipe)
    assert printed(ws, code=3) == "hidden\n"
    remove(outside)
    assert printed(ws) == "hidden\n"
    outside.write_text("back")
    assert printed(ws, code=3) == "hidden\n"


@pytest.mark.parametrize("place", ["sdk/link", "workspace"])
def test_a_link_does_not_carry_a_run_out_of_the_allowed_paths(ws, outside, place):
    path = ws / "link" if place == "workspace" else outside.parent / place
    link(path, outside)
    name = "link" if place == "workspace" else path
    define(ws, allowing(outside.parent / "sdk"), t=target(f"cat {name} || echo hidden", "link"))
    assert ws.build(code=3).violations == {("//t", "undeclared-host-read", str(outside))}
    assert ws.output("t/out") == "hidden\n"


def test_an_allowed_folder_that_holds_the_checkout_does_not_reveal_it(ws, host):
    ws = type(ws)(host / "project")
    ws.write("undeclared", "seen")
    define(ws, allowing(host), t=target(f"cat {ws / 'undeclared'} || echo hidden"))
    assert len(ws.build(code=3).violations) == 1
    assert ws.output("t/out") == "hidden\n"


def test_an_allowed_path_is_read_only(ws, host):
    (host / "data").write_text("kept")
    for_each_item(
        ws, allowing(host), f"cat {host}/data; (echo >{host}/data) || true; touch {host}/new || true"
    )
    assert set(outputs(ws, "-j1")) == {"kept"}
    assert {path.name: path.read_text() for path in host.iterdir()} == {"data": "kept"}


def test_a_precompiled_header_outlives_a_new_time_on_its_system_header(ws, host):
    (host / "v.h").write_text("#define V 0\n")
    files(ws, {"all.h": "#include <v.h>\n", "m.c": "int v = V;"})
    header = raw(f"clang -I{host} -x c-header all.h -o $HERMETIC_OUT/pch", "all.h")
    user = raw("clang -include-pch $(hermetic need //h)/pch -c m.c -o $HERMETIC_OUT/o", "all.h", "m.c")
    define(ws, allowing(host), h=header, t=user)
    ws.build()
    os.utime(host / "v.h", (1, 1))
    ws.write("m.c", "int w = V;")
    assert ws.build().ran == {"//t"}


def test_a_new_shared_library_rebuilds_only_what_would_load_or_list_it():
    with machine() as ws, folder_in("/var/tmp") as host:
        ws.prepare("cp /etc/ld.so.cache cache; mount --bind cache /etc/ld.so.cache")
        ws.prepare("mount -t tmpfs none /var/cache/ldconfig")
        load = '#include <dlfcn.h>\nint main() { return !dlopen("libword.so.1", RTLD_NOW); }'
        compile_c(load, host / "load")
        define(
            ws,
            allowing(bin=[host]),
            loads=target("load && echo yes || echo no"),
            lists=target("/sbin/ldconfig -p | wc -l"),
            reads=target("cksum /etc/ld.so.cache"),
            other=target("uname"),
        )
        ws.build()
        for name, loads in (("libother.so.1", set()), ("libword.so.1", {"//loads"})):
            compile_c("int word;", host / name, "-shared", "-fPIC", f"-Wl,-soname,{name}")
            ws.prepare('/sbin/ldconfig -X -C new "$1"; cat new >cache', host)
            assert ws.build().ran == {"//lists", "//reads"} | loads
        assert ws.output("loads/out") == "yes\n"
