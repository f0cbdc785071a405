import shutil

from tests.build_files import run

PARTS = range(59)


def test_a_c_and_cxx_project_builds_and_a_header_reruns_only_its_readers(ws):
    ws.write("include/base.h", "#define BASE 100\n")
    ws.write("src/static.c", '#include "base.h"\nint from_static(void) { return BASE; }\n')
    ws.write("src/shared.cpp", 'extern "C" const char *from_shared() { return NAME; }\n')
    for n in PARTS:
        head = '#include "base.h"\n' if n == 7 else ""
        ws.write(f"src/part {n}.c", f"{head}int part{n}(void) {{ return 1; }}\n")
    calls = [f"part{n}()" for n in PARTS]
    ws.write(
        "src/main.cpp",
        f"""extern "C" {{
            int printf(const char *, ...), from_static(), {", ".join(calls)};
            const char *from_shared();
        }}
        int main() {{ printf("%s %d", from_shared(), from_static() + {" + ".join(calls)}); }}
        """,
    )
    parts = [f"obj/part {n}.o" for n in PARTS]
    lines = [
        f"DEF|cflags|-I{ws.root}/include",
        "DEF|ldflags|-Wl,-rpath,$ORIGIN -L.",
        f"cc|{ws.root}/src/static.c|obj/static.o",
        f'cxx|{ws.root}/src/shared.cpp|obj/shared.o|extra = -fPIC -DNAME="demo"',
        f"cxx|{ws.root}/src/main.cpp|obj/main.o",
        *(f"cc|{ws.root}/src/part {n}.c|{parts[n]}" for n in PARTS),
        "ar|obj/static.o|libstatic.a",
        "sld|obj/shared.o|libshared.so",
        f"ld|obj/main.o,{','.join(parts)},libstatic.a,!libshared.so|app|extra = -lshared",
    ]
    ws.write("build/catalyst.build", "\n".join(lines))

    def build():
        return ws.build("-C", "build", "-f", "catalyst.build").ran

    assert len(build()) == 65 and run(ws / "build/app") == "demo 159"
    assert len((ws / "build/app.rsp").read_text().splitlines()) == 61
    assert "base.h" in (ws / "build/obj/static.o.d").read_text()
    assert build() == set()
    ws.write("include/base.h", "#define BASE 200\n")
    assert build() == {"obj/static.o", "obj/part 7.o", "libstatic.a", "app"}
    assert run(ws / "build/app") == "demo 259"


def test_a_library_found_by_a_flag_needs_an_edge(ws):
    ws.write("lib.c", "int f(void) { return 0; }\n")
    ws.write("main.c", "int f(void);\nint main(void) { return f(); }\n")
    steps = "cc|lib.c|lib.o\nar|lib.o|out/libf.a\ncc|main.c|main.o\nld|main.o%s|app|extra = -Lout -lf\n"
    ws.write("catalyst.build", steps % "")
    result = ws.audit("-f", "catalyst.build", code=3)
    assert result.violations == {("app", "missing-edge", "out/libf.a")}
    assert '"!out/libf.a"' in result.report["violations"][0]["fix"]
    ws.write("catalyst.build", steps % ",!out/libf.a")
    assert ws.audit("-f", "catalyst.build").violations == set()


def test_a_module_interface_is_kept_with_its_step(ws):
    ws.write("answer.cpp", "export module answer;\nexport int answer() { return 42; }\n")
    ws.write("main.cpp", "import answer;\nint main() { return answer() - 42; }\n")
    steps = "cxx|answer.cpp|answer.o\ncxx|main.cpp,!answer.o|main.o\nld|main.o,answer.o|app\n"
    ws.write("catalyst.build", f"DEF|cxx|g++\nDEF|cxxflags|-std=c++20 -fmodules-ts\n{steps}")
    ws.build("-f", "catalyst.build")
    shutil.rmtree(ws / "gcm.cache")
    (ws / "answer.o").unlink()
    ws.write("main.cpp", "import answer;\nint main() { return 42 - answer(); }\n")
    assert "answer.o" not in ws.build("-f", "catalyst.build").ran
    run(ws / "app")
