"""Which phase answers, and the holes that a naive deep trace would leave."""

import shutil

import pytest

SERVER = """
    [config]
    opt = "-O2"

    [targets."//lib:core"]
    run = 'grep -v "^//" "$(hermetic source lib/core.c)" > "$HERMETIC_OUT/core"'

    [targets."//app:server"]
    run = '''
    hermetic config-get opt > "$HERMETIC_OUT/server"
    cat $(hermetic glob 'src/*.c') "$(hermetic source src/main.c)" >> "$HERMETIC_OUT/server"
    cat "$(hermetic need //lib:core)/core" >> "$HERMETIC_OUT/server"
    '''
"""


@pytest.fixture
def server(ws):
    ws.manifest(SERVER)
    ws.write("lib/core.c", "core\n")
    ws.write("src/main.c", "main\n")
    return ws


def without_snapshots(ws):
    shutil.rmtree(ws / ".hermetic/memo/noop", ignore_errors=True)


@pytest.mark.parametrize("snapshots", [True, False])
def test_cold_then_no_op_then_comment_then_config(server, snapshots):
    def phases(*flags):
        if not snapshots:
            without_snapshots(server)
        statuses = server.build("//app:server", *flags).statuses
        return statuses["//app:server"], statuses["//lib:core"]

    assert phases() == ("ran", "ran")
    assert server.output("app.server/server") == "-O2\nmain\nmain\ncore\n"
    assert phases() == ("deep-hit", "deep-hit")
    server.write("lib/core.c", "// a comment\ncore\n")
    assert phases() == ("shallow-hit", "ran")
    assert phases() == ("deep-hit", "deep-hit")
    assert phases("-c", "opt=-O0") == ("ran", "deep-hit")
    assert server.output("app.server/server").startswith("-O0\n")
    assert phases() == ("deep-hit", "deep-hit")
    assert server.output("app.server/server").startswith("-O2\n")


def test_a_config_key_that_nobody_read_changes_nothing(server):
    server.build()
    assert not server.build("-c", "other=1").ran


def test_editing_a_dependencys_recipe_misses_the_deep_trace(server):
    server.build("//app:server")
    server.manifest(SERVER.replace('grep -v "^//"', "tr a-z A-Z <"))
    assert server.build("//app:server").ran == {"//lib:core", "//app:server"}
    assert server.output("app.server/server").endswith("CORE\n")


def test_reasons_name_the_file_of_a_glob_the_key_and_the_dependency(server):
    server.build()
    server.write("src/new.c")
    assert server.build().target("//app:server")["reasons"] == ["src/new.c was created"]
    assert server.build("-c", "opt=1").target("//app:server")["reasons"] == ["config key opt changed"]
    server.write("lib/core.c", "other\n")
    result = server.build("-c", "opt=1")
    assert result.target("//app:server")["reasons"] == ["its dependency //lib:core changed"]
    assert result.target("//lib:core")["reasons"] == ["lib/core.c changed"]


def test_explain_says_why_it_would_run_and_then_why_it_ran(server):
    server.build()
    server.write("lib/core.c", "other\n")
    before = server.hermetic("explain", "//app:server").stdout
    assert "//app:server would run" in before and "lib/core.c changed" in before
    assert server.build().ran == {"//lib:core", "//app:server"}
    after = server.hermetic("explain", "//app:server").stdout
    assert "//app:server is up to date" in after and "lib/core.c changed" in after


def test_a_plan_writes_nothing(server):
    before = sorted(server.root.rglob("*"))
    assert "would run //lib:core" in server.hermetic("build", "--plan").stdout
    assert sorted(server.root.rglob("*")) == before


def test_a_dependant_of_an_uncached_target_takes_no_deep_hit(ws):
    ws.manifest("""
        [targets."//same"]
        cache = false
        run = 'echo same > $HERMETIC_OUT/x'
        [targets."//user"]
        run = 'cp "$(hermetic need //same)/x" $HERMETIC_OUT'
    """)
    ws.build("//user")
    for _ in range(2):
        assert ws.build("//user").statuses == {"//same": "ran", "//user": "shallow-hit"}


def test_needs_are_checked_in_the_order_they_were_asked(ws):
    manifest = """
        [targets."//z-choice"]
        inputs = ["choice"]
        run = 'cp choice $HERMETIC_OUT'
        [targets."//new"]
        run = 'true'
        [targets."//top"]
        run = 'hermetic need "$(cat "$(hermetic need //z-choice)/choice")"'
        [targets."//a-old"]
    """
    ws.manifest(manifest + "run = 'true'")
    ws.write("choice", "//a-old")
    ws.build("//top")
    ws.manifest(manifest + "run = 'false'")
    ws.write("choice", "//new")
    assert ws.build("//top").statuses == {"//z-choice": "ran", "//new": "ran", "//top": "ran"}


def test_a_needed_target_that_no_longer_exists_is_a_miss(ws):
    top = """
        [targets."//top"]
        run = 'hermetic need //old'
    """
    ws.manifest(top + '[targets."//old"]\nrun = "true"')
    ws.build("//top")
    ws.manifest(top)
    result = ws.build("//top", code=1).target("//top")
    assert result["reasons"] == ["its dependency //old no longer exists"]
    assert "//old, which is not a target" in result["error"]


def test_the_ladder_restores_from_blobs_and_then_runs(server):
    server.build("//app:server")
    shutil.rmtree(server / ".hermetic/build/cache")
    assert not server.build("//app:server").ran
    assert server.output("app.server/server").endswith("core\n")
    for folder in ("build/cache", "cas/blob"):
        shutil.rmtree(server / ".hermetic" / folder)
    assert server.build("//app:server").ran == {"//app:server", "//lib:core"}
    assert server.output("app.server/server").endswith("core\n")


def test_a_hit_replays_its_log_and_its_violations(ws):
    ws.manifest("""
        [targets."//low"]
        run = 'hermetic log said-at-once; echo printed; cat secret || true'
        [targets."//top"]
        run = 'hermetic need //low'
    """)
    ws.write("secret")
    for round_ in range(3):
        if round_ == 2:
            without_snapshots(ws)
        result = ws.build("//top", code=3)
        assert bool(result.ran) == (round_ == 0)
        assert result.violations == {("//low", "undeclared-read", "secret")}
        assert result.stderr.count("said-at-once") == result.stderr.count("printed") == 1


@pytest.mark.parametrize("edited", [0, 5999])
def test_a_snapshot_of_many_files_notices_an_edit_to_any(ws, edited):
    ws.manifest('[targets."//t"]\nrun = "hermetic glob src > /dev/null"')
    for n in range(6000):
        ws.write(f"src/{n:04}")
    ws.build()
    assert not ws.build().ran
    ws.write(f"src/{edited:04}", "x")
    assert ws.build().target("//t")["reasons"] == [f"src/{edited:04} changed"]
