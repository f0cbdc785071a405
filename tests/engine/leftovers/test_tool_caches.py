"""Tool caches make a rerun quick, and never change what it gives."""

from tests.sandbox.barrier import BARRIER, Held, build_through

# Like most tools it goes by times, and does not open what it takes for unchanged.
MAKEFILE = (
    "all: $(patsubst %.in,obj/%,$(wildcard *.in))\nobj/%: %.in\n\t@mkdir -p obj; echo making $@; cat $< >$@\n"
)


def project(ws, then="", makefile=MAKEFILE):
    ws.write("Makefile", makefile)
    ws.write("a.in", "a1")
    ws.write("b.in", "b1")
    ws.write("obj/a", "the user's own")
    ws.manifest(f"""
        [targets.t]
        inputs = ["Makefile", "*.in", "*.h", "mode"]
        tool-caches = ["obj", "~/.cache/x"]
        run = '''make -s; cat obj/* >"$HERMETIC_OUT/o"; {then or ":"}'''
    """)


def made(result):
    return [line.split("/")[1] for line in result.stderr.splitlines() if line.startswith("making")]


def test_only_what_changed_is_made_again_and_the_trace_keeps_the_rest(ws):
    project(ws)
    assert made(ws.build()) == ["a", "b"]
    for name, text, output in (("a", "a2", "a2b1"), ("b", "b2", "a2b2"), ("c", "c1", "a2b2c1")):
        ws.write(f"{name}.in", text)  # the same size, and the last run did not open it
        assert made(ws.build()) == [name]
        assert ws.output("t/o") == output
    assert not ws.build().ran
    (ws / "b.in").unlink()
    ws.build()
    assert ws.output("t/o") == "a2c1"
    assert (ws / "obj/a").read_text() == "the user's own"


def test_a_change_that_the_tool_overlooks_still_gives_the_right_result(ws):
    project(ws, makefile=MAKEFILE.replace("cat $<", "cat $< x.h"))
    ws.write("x.h", "1")
    ws.build()
    ws.write("x.h", "2")
    assert "empty caches" in ws.build().stderr
    assert ws.output("t/o") == "a12b12"


def test_a_failed_or_killed_run_is_undone_and_no_other_run_shares_the_cache(ws):
    spoil = "echo spoilt | tee obj/b obj/z ~/.cache/x/z"
    project(
        ws,
        f"test ! -e ~/.cache/x/z; case $(cat mode) in fail) {spoil}; false;; hang) {spoil}; {BARRIER};; esac",
    )
    ws.write("mode", "ok")
    ws.build()
    ws.write("mode", "fail")
    ws.build(code=1)
    ws.write("mode", "hang")
    with Held(ws):
        ws.write("mode", "beside")
        assert made(build_through(ws)) == ["a", "b"]
        assert ws.output("t/o") == "a1b1"
    ws.write("a.in", "a2")
    assert made(ws.build()) == ["a"]
    assert ws.output("t/o") == "a2b1"


def test_verify_runs_without_the_cache(ws):
    project(ws, 'echo . >>~/.cache/x/runs 2>/dev/null || :; wc -l <~/.cache/x/runs >"$HERMETIC_OUT/n"')
    ws.manifest((ws / "hermetic.toml").read_text().replace("make -s", "mkdir -p ~/.cache/x; make -s"))
    ws.verify()
    ws.write("a.in", "a2")
    assert [found["path"] for found in ws.verify(code=4).report["mismatches"]] == ["n"]


def test_gc_bounds_the_caches_and_clean_removes_them(ws):
    project(ws, "head -c 3000000 /dev/zero >~/.cache/x/big")
    for number, command in enumerate([("gc", "--max-size", "2M"), ("clean",)]):
        ws.write("a.in", f"a{number}")
        assert made(ws.build()) == ["a", "b"]
        assert list((ws / ".hermetic").rglob("big"))
        ws.hermetic(*command)
        assert not list((ws / ".hermetic").rglob("big"))
    assert not (ws / "hermetic-out").exists()
    assert not ws.build().ran


def test_an_output_in_the_cache_that_is_no_longer_made_is_not_kept(ws):
    ws.manifest("""
        [targets.t]
        inputs = ["names"]
        outputs = ["build/*.out"]
        tool-caches = ["build"]
        run = 'mkdir -p build; for name in $(cat names); do touch build/$name.out; done'
    """)
    for names in ("a b", "a"):
        ws.write("names", names)
        ws.build()
        assert sorted(path.stem for path in (ws / "hermetic-out/t/build").iterdir()) == names.split()


def test_new_flags_in_a_makefile_are_not_answered_from_the_cache(ws):
    project(ws)
    ws.build()
    ws.write("Makefile", MAKEFILE.replace("cat $<", "rev $<"))
    ws.build()
    assert ws.output("t/o") == "1a1b"


def test_new_flags_reach_every_file_although_a_source_was_edited_too(ws):
    project(ws)
    ws.build()
    ws.write("Makefile", MAKEFILE.replace("cat $<", "rev $<"))
    ws.write("a.in", "a2")
    ws.build()
    assert ws.output("t/o") == "2a1b"


def test_new_flags_in_the_script_that_starts_make_reach_every_file(ws):
    ws.write("Makefile", MAKEFILE.replace("cat $<", "$(TOOL) $<"))
    ws.manifest("""
        [targets.t]
        inputs = ["Makefile", "*.in", "go.sh"]
        tool-caches = ["obj"]
        run = 'sh go.sh; cat obj/* >"$HERMETIC_OUT/o"'
    """)
    ws.write("b.in", "b1")
    for tool, text, output in (("cat", "a1", "a1b1"), ("rev", "a2", "2a1b")):
        ws.write("go.sh", f"make -s TOOL={tool}\n")
        ws.write("a.in", text)
        ws.build()
        assert ws.output("t/o") == output


def test_a_header_that_only_one_of_its_readers_names_reaches_both(ws):
    project(ws, makefile=MAKEFILE.replace("cat $<", "cat $< x.h") + "obj/a: x.h\n")
    ws.write("x.h", "1")
    ws.build()
    ws.write("a.in", "a2")
    assert made(ws.build()) == ["a"]
    ws.write("x.h", "2")
    ws.build()
    assert ws.output("t/o") == "a22b12"


def test_a_program_that_reads_its_own_sources_keeps_its_cache(ws):
    ws.write(
        "tool.pl",
        """for (glob "*.in") {
            next if -e "obj/$_" && (stat)[9] == (stat "obj/$_")[9];
            print "making obj/$_\\n";
            open my $in, "<", $_; open my $out, ">", "obj/$_"; print $out readline $in; close $out;
            utime((stat)[9, 9], "obj/$_");
        }""",
    )
    ws.manifest("""
        [targets.t]
        inputs = ["tool.pl", "*.in"]
        tool-caches = ["obj"]
        run = 'perl tool.pl; cat obj/* >"$HERMETIC_OUT/o"'
    """)
    ws.write("a.in", "a1")
    ws.write("b.in", "b1")
    ws.build()
    ws.write("b.in", "b2")
    assert made(ws.build()) == ["b.in"]
    assert ws.output("t/o") == "a1b2"


def test_a_cache_that_is_only_read_outlasts_an_edit(ws):
    ws.manifest("""
        [targets.t]
        inputs = ["in"]
        tool-caches = ["downloads"]
        run = 'cat in; test -e downloads/x || { echo fetching; touch downloads/x; }'
    """)
    for text, fetches in (("1", True), ("2", False)):
        ws.write("in", text)
        assert ("fetching" in ws.build().stderr) == fetches


def test_a_run_that_does_without_its_caches_still_finds_their_folders(ws):
    ws.manifest("""
        [targets.t]
        tool-caches = ["obj", "~/.cache/x"]
        run = 'touch obj/a ~/.cache/x/b; ls obj ~/.cache/x >$HERMETIC_OUT/o'
    """)
    assert ws.verify().target("//t")["verified"]


def test_an_output_that_the_tool_takes_to_be_still_there_is_made_again(ws):
    ws.write("a.in", "1")
    ws.write("b.in", "1")
    ws.manifest("""
        [targets.t]
        inputs = ["*.in"]
        outputs = ["a.in.out", "b.in.out"]
        tool-caches = ["state"]
        run = 'for f in *.in; do cmp -s $f state/$f || tee $f.out state/$f <$f; done'
    """)
    ws.build()
    ws.write("a.in", "2")
    ws.build()
    assert (ws.output("t/a.in.out"), ws.output("t/b.in.out")) == ("2", "1")
