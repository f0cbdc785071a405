import http.server
import threading

import pytest


def chain(length, declared):
    targets = ["[targets.\"//t0\"]\nrun = 'echo 0 > $HERMETIC_OUT/n'"]
    for n in range(1, length):
        deps = f'deps = ["//t{n - 1}"]\n' if declared else ""
        run = f'read n < "$(hermetic need //t{n - 1})/n"; echo $((n + 1)) > $HERMETIC_OUT/n'
        targets.append(f"[targets.\"//t{n}\"]\n{deps}run = '{run}'")
    return "\n".join(targets)


def test_nested_needs_do_not_deadlock_one_job(ws):
    ws.manifest(chain(30, declared=False))
    assert len(ws.build("//t29", "-j1").ran) == 30
    assert ws.output("t29/n") == "29\n"


def test_a_chain_of_two_thousand_builds_and_hits(ws):
    ws.manifest(chain(2000, declared=True))
    assert len(ws.build("//t1999").ran) == 2000
    assert ws.output("t1999/n") == "1999\n"
    assert set(ws.build("//t1999", "-c", "unread=1").statuses.values()) == {"deep-hit"}


def test_a_diamond_builds_its_base_once(ws):
    ws.manifest("""
        [targets."//base"]
        run = 'hermetic log base-ran'
        [targets."//left"]
        run = 'hermetic need //base'
        [targets."//right"]
        run = 'hermetic need //base'
        [targets."//top"]
        run = 'hermetic need //left //right'
    """)
    assert ws.build("//top", "-j4").stderr.count("base-ran") == 1


@pytest.mark.parametrize("jobs", ["1", "4"])
def test_a_cycle_of_needs_is_printed(ws, jobs):
    ws.manifest("""
        [targets."//a"]
        run = 'hermetic need //b'
        [targets."//b"]
        deps = ["//c"]
        run = 'true'
        [targets."//c"]
        run = 'hermetic need //a'
    """)
    assert "//c -> //a -> //b -> //c" in ws.build("//a", "-j", jobs, code=1).stderr
    assert "dependency cycle" in ws.build("-j", jobs, code=1).stderr


def test_a_declared_cycle_is_a_manifest_error(ws):
    ws.manifest("""
        [targets."//a"]
        deps = ["//b"]
        run = 'true'
        [targets."//b"]
        deps = ["//a"]
        run = 'true'
    """)
    assert "//a -> //b -> //a" in ws.build("//a", code=2).stderr


FAILING = """
    [targets."//bad"]
    run = 'exit 7'
    [targets."//after"]
    deps = ["//bad"]
    run = 'true'
    [targets."//asks"]
    run = 'hermetic need //bad || true'
    [targets."//good"]
    run = 'true'
"""


def test_keep_going_builds_all_that_does_not_need_the_failure(ws):
    ws.manifest(FAILING)
    result = ws.build("-k", "-j1", code=1)
    assert result.statuses == {"//bad": "failed", "//after": "skipped", "//asks": "skipped", "//good": "ran"}
    assert result.target("//bad")["error"] == "exit status 7"
    assert result.report["ok"] is False


def test_no_run_starts_after_a_failure(ws):
    ws.manifest("".join(f'[targets."//t{n}"]\nrun = "false"\n' for n in range(5)))
    assert sorted(ws.build("-j1", code=1).statuses.values()) == ["failed"] + ["skipped"] * 4


def test_a_failure_takes_away_the_old_output(ws):
    ws.manifest("""
        [targets."//t"]
        run = 'hermetic config-get key > $HERMETIC_OUT/x'
    """)
    ws.build("-c", "key=1")
    ws.build(code=1)
    assert not (ws / "hermetic-out/t").is_symlink()


def test_a_timeout_kills_the_run(ws):
    ws.manifest("""
        [targets."//slow"]
        timeout = 0.2
        run = 'sleep 1000'
    """)
    assert ws.build(code=1).target("//slow")["error"] == "timed out after 0.2 seconds"


def test_jobs_run_at_once_on_several_servers_and_their_logs_stay_whole(ws):
    jobs = 6
    barrier = threading.Barrier(jobs)

    class Meeting(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            barrier.wait(timeout=120)
            self.send_response(204)
            self.end_headers()

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Meeting) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        meet = f"import urllib.request as r; r.urlopen('http://127.0.0.1:{server.server_port}')"
        ws.manifest(f"""
            [targets."//meet"]
            foreach = "*.job"
            network = true
            cache = false
            run = '''echo "$HERMETIC_ITEM came"; python3 -c "{meet}"; echo "$HERMETIC_ITEM went"'''
        """)
        for n in range(jobs):
            ws.write(f"{n}.job")
        result = ws.build("-j", jobs)
        server.shutdown()
    for n in range(jobs):
        assert f"{n}.job came\n{n}.job went\n" in result.stderr


def test_items_that_write_the_same_path_differently_are_named(ws):
    ws.manifest("""
        [targets."//each"]
        foreach = "*.txt"
        run = 'cp "$HERMETIC_ITEM" $HERMETIC_OUT/same'
    """)
    ws.write("a.txt", "a")
    ws.write("b.txt", "b")
    assert "//each[a.txt] and //each[b.txt] both produce same" in ws.build(code=1).target("//each")["error"]
