import hashlib
import json

import pytest


def recipe(ws, script, extra=""):
    ws.manifest(f'[targets."//t"]\n{extra}\nrun = {json.dumps(script)}\n')


def said(ws, script, *flags, code=0):
    recipe(ws, f"exec > $HERMETIC_OUT/said 2>&1; {script}")
    ws.build(*flags, code=code)
    return ws.output("t/said")


def test_config_get_gives_the_value_the_default_or_status_one(ws):
    script = "hermetic config-get a; hermetic config-get b other; hermetic config-get b || echo $?"
    assert said(ws, script, "-c", "a=x  '$y=") == "x  '$y=\nother\n1\n"


def test_an_unset_key_is_a_dependency_and_differs_from_an_empty_one(ws):
    assert said(ws, "hermetic config-get key none") == "none\n"
    assert ws.build("-c", "key=").target("//t")["reasons"] == ["config key key was set"]
    assert ws.output("t/said") == "\n"


def test_source_grants_a_file_and_gives_its_blob_id(ws):
    ws.write("dir/a b", "bytes")
    blob = hashlib.blake2b(b"bytes", digest_size=32).hexdigest()
    script = 'hermetic source --id "dir/a b"; cat "dir/a b"; ls dir'
    assert said(ws, script) == f"{blob} /workspace/dir/a b\nbytesa b\n"


def test_source_is_a_dependency_even_if_the_file_is_never_read(ws):
    ws.write("a", "1")
    said(ws, "hermetic source a")
    ws.write("a", "2")
    assert ws.build().ran == {"//t"}


def test_a_missing_source_fails_the_call_and_is_a_dependency(ws):
    assert said(ws, "hermetic source a || echo $?") == "hermetic: a is not in the workspace\n1\n"
    ws.write("a")
    ws.build()
    assert ws.output("t/said") == "/workspace/a\n"


@pytest.mark.parametrize(
    "path", ["../outside", "{outside}", "relative", "absolute", "folder/outside", ".git/x"]
)
def test_source_never_leads_out_of_the_workspace(ws, path):
    outside = ws.write("../outside", "private").resolve()
    ws.write(".git/x", "private")
    (ws / "relative").symlink_to("../outside")
    (ws / "absolute").symlink_to(outside)
    (ws / "folder").symlink_to("..")
    text = said(ws, f"hermetic source --id {path.format(outside=outside)} || echo refused")
    assert text.endswith("the workspace\nrefused\n")


def test_source_follows_a_link_inside_the_workspace(ws):
    ws.write("real/a", "1")
    (ws / "link").symlink_to("real")
    assert said(ws, 'cat "$(hermetic source link/a)"') == "1"
    ws.write("real/a", "2")
    assert ws.build().target("//t")["reasons"] == ["real/a changed"]


def test_glob_is_sorted_grants_its_matches_and_enters_no_link(ws):
    for name in ("b.c", "a.c", "sub/new\nline.c", "a.h", "../other/x.c"):
        ws.write(name, "x")
    (ws / "out").symlink_to("../other")
    assert said(ws, "hermetic glob '*.c'; cat a.c b.c") == "a.c\nb.c\nxx"
    assert said(ws, "hermetic glob -0 '**/*.c'") == "a.c\0b.c\0sub/new\nline.c\0"
    assert "holds '..'" in said(ws, "hermetic glob '../*' || true")


def test_a_listing_before_and_after_a_grant_stays_cached(ws):
    ws.write("a")
    assert said(ws, "ls; echo -; hermetic source a >/dev/null; ls") == "-\na\n"
    assert not ws.build("-c", "unread=1").ran


def test_need_gives_read_only_folders_and_tree_ids(ws):
    ws.manifest("""
        [targets."//lib:a"]
        run = 'echo a > $HERMETIC_OUT/a'
        [targets."//t"]
        run = '''
        hermetic need --id //lib:a > $HERMETIC_OUT/said
        folder=$(hermetic need //lib:a)
        for change in "echo x >> $folder/a" "touch $folder/b" "rm $folder/a" "chmod +x $folder/a"; do
            if sh -c "$change"; then exit 9; fi
        done
        '''
    """)
    tree = ws.build().target("//lib:a")["tree"]
    assert ws.output("t/said") == f"{tree} /hermetic/deps/lib.a\n"
    assert ws.output("lib.a/a") == "a\n"


def test_calls_in_parallel_each_get_their_own_answer(ws):
    flags = [f"-ck{n}=v{n}" for n in range(40)]
    script = 'for n in $(seq 0 39); do (test "$(hermetic config-get k$n)" = v$n && echo right) & done; wait'
    recipe(ws, f"({script}) | wc -l > $HERMETIC_OUT/said")
    ws.build(*flags)
    assert ws.output("t/said") == "40\n"


def test_log_is_shown_while_the_recipe_still_runs(ws):
    recipe(ws, "hermetic log here; sleep 1000")
    build = ws.start("build")
    assert b"here" in build.stderr.readline()
    build.terminate()
    build.communicate()


def test_a_declared_output_must_be_produced(ws):
    recipe(ws, "hermetic declare-output a; hermetic declare-output $HERMETIC_OUT/b; touch $HERMETIC_OUT/a")
    assert ws.build(code=1).target("//t")["error"] == "it did not produce its declared output b"
    assert "is not inside $HERMETIC_OUT" in said(ws, "hermetic declare-output ../x || true")


def test_a_wrong_call_prints_the_usage(ws):
    assert said(ws, "hermetic build || echo $?").endswith("declare-output PATH\n2\n")


def test_an_output_link_is_stored_as_a_link(ws):
    outside = ws.write("../outside", "private").resolve()
    recipe(ws, f"ln -s {outside} $HERMETIC_OUT/link")
    ws.build()
    assert (ws / "hermetic-out/t/link").readlink() == outside
    assert not any(b"private" in blob.read_bytes() for blob in (ws / ".hermetic/cas").glob("blob/*/*"))


def test_a_download_is_cached_only_if_every_file_is_pinned(ws):
    pinned = f'network = true\nsha256 = {{ a = "{hashlib.sha256(b"a").hexdigest()}" }}'
    recipe(ws, "printf b > $HERMETIC_OUT/a", pinned)
    assert "the sha256 of a is" in ws.build(code=1).target("//t")["error"]
    recipe(ws, "printf a | tee $HERMETIC_OUT/a > $HERMETIC_OUT/loose", pinned)
    assert [bool(ws.build().ran) for _ in range(2)] == [True, True]
    recipe(ws, "printf a > $HERMETIC_OUT/a", pinned)
    assert [bool(ws.build().ran) for _ in range(2)] == [True, False]
