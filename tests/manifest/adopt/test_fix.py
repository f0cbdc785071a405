import subprocess
import tomllib

RULES = (
    "final.txt: middle.txt\n\tcat middle.txt >$@\nmiddle.txt: first.txt notes\n\ttr a-z A-Z <first.txt >$@\n"
)


def written(ws):
    return tomllib.loads((ws / "hermetic.toml").read_text())


def test_products_that_look_like_sources_are_hidden_and_never_declared(ws):
    ws.write("Makefile", RULES)
    ws.write("first.txt", "old\n")
    ws.write("notes")
    subprocess.run(["make", "-s"], cwd=ws.root, check=True)
    ws.write("first.txt", "edited\n")  # so the newest file is a source
    ws.manifest("targets.t.run = 'make; cp final.txt $HERMETIC_OUT'")
    ws.audit("--fix")
    assert written(ws)["ignore"] == ["final.txt", "middle.txt"]
    ws.write("first.txt", "new\n")
    assert "ran twice" not in ws.build().stderr
    assert ws.output("t/final.txt") == "NEW\n"
    assert (ws / "final.txt").read_text() == "OLD\n"


def test_only_another_run_can_tell_a_product_from_a_file_that_the_user_has_changed(ws):
    for name, text in {
        "default": "1\n",
        "settings": "mine\n",
        "prebuilt.a": "blob\n",
        "log": "first\n",
    }.items():
        ws.write(name, text)
    ws.write("cached", "1\n")
    ws.manifest("""
        [targets.t]
        run = '''
        test -e cached || cp default cached
        test -e settings || cp default settings
        echo second >>log
        cat cached settings prebuilt.a log >$HERMETIC_OUT/all
        '''
    """)
    ws.audit("--fix")
    assert written(ws)["ignore"] == ["cached"]
    ws.write("default", "2\n")
    ws.build()
    assert ws.output("t/all") == "2\nmine\nblob\nfirst\nsecond\n"


def test_a_product_that_another_target_reads_is_hidden_only_from_its_maker(ws):
    ws.write("Makefile", "b: a\n\tcp a b\n")
    ws.write("a", "text\n")
    ws.write("b", "text\n")
    ws.manifest("targets.maker.run = 'make; cat b'\ntargets.reader.run = 'cat b'")
    ws.audit("--fix")
    targets = written(ws)["targets"]
    assert (targets["maker"]["outputs"], targets["reader"]["inputs"]) == (["b"], ["b"])
    assert "ignore" not in written(ws)


def test_the_advice_is_what_fix_writes_and_a_new_file_is_then_seen(ws, tmp_path):
    for path in ("parts/a.txt", "parts/b.txt", "node_modules/p/index.js", "node_modules/q/unread.js"):
        ws.write(path, f"{path}\n")
    for path in ("kit/bin/tool", "kit/lib/data", "kit/lib/more"):
        (tmp_path / path).parent.mkdir(exist_ok=True, parents=True)
        (tmp_path / path).write_text("")
    ws.manifest(f"""
        [targets.t]
        run = 'cat parts/*.txt node_modules/p/index.js {tmp_path}/kit/lib/data >$HERMETIC_OUT/all'
    """)
    advice = {each["fix"] for each in ws.audit(code=3).report["violations"]}
    assert advice == {
        'add "parts" to inputs of //t',
        'add "node_modules" to inputs of //t',
        f'add "{tmp_path}/kit" to [host] paths',
    }
    ws.audit("--fix")
    assert written(ws)["targets"]["t"]["inputs"] == ["node_modules", "parts"]
    assert written(ws)["host"] == {"paths": [f"{tmp_path}/kit"]}
    ws.write("parts/c.txt", "new\n")
    ws.build()
    assert "new" in ws.output("t/all")


def test_a_recipe_that_asks_git_is_given_the_repository(ws):
    ws.manifest("targets.t.run = 'git symbolic-ref --short HEAD >$HERMETIC_OUT/branch'")
    subprocess.run(["git", "init", "-qb", "trunk"], cwd=ws.root, check=True)
    ws.audit("--fix")
    ws.build()
    assert ws.output("t/branch") == "trunk\n"
