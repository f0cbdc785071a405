"""The server keeps many results of one name, a reader takes few, and a miss is explained."""

from contextlib import closing

from hermetic.probe import Probe, digest_of
from hermetic.remote import entries
from hermetic.remote.reapi.endpoint import Address, Endpoint
from hermetic.remote.steps import StepCache
from hermetic.store.objects import TRACE, Store
from hermetic.store.step_traces import FactSet, StepTrace
from tests.remote.projects import consume, one_step, publish, two_steps


def copies_its_input(ws, text):
    one_step(ws, 'cp in "$HERMETIC_OUT"', 'inputs = ["in"]')
    ws.write("in", text)


def explain(ws, url, *args):
    return ws.hermetic("explain", "//it", "--remote-cache", url, *args).stdout


def test_the_main_branch_outlives_many_other_results(ws, clone, casd):
    copies_its_input(ws, "main")
    publish(ws, casd)
    fresh = clone()
    for number in range(entries.CANDIDATES + 1):
        ws.write("in", f"request {number}")
        publish(ws, casd)
    assert consume(fresh, casd).statuses == {"//it": "remote-hit"}
    assert fresh.output("it/in") == "main"


def test_a_step_brings_only_the_traces_that_it_needs_and_a_plan_writes_nothing(casd, tmp_path):
    def content(version):
        return f"r644:{digest_of(bytes([version]))}"

    endpoint, ours = Endpoint(Address.parse(casd.url)), Store(str(tmp_path / "ours"), Probe())
    ours.open()
    with closing(ours), closing(StepCache(endpoint, "clean", ours, [])) as cache:
        facts = ours.put_trace(FactSet({}))
        traces = [
            StepTrace({"/in": content(n)}, {}, [], facts, facts, [], [], "pp", ["", ""]) for n in range(50)
        ]
        names = list(map(ours.put_trace, traces))
        for name in names:
            cache.publish("step", name, is_verified=False)
    theirs = Store(str(tmp_path / "theirs"), Probe())
    with closing(StepCache(endpoint, "none", theirs, [])) as cache:
        assert cache.candidates("step", lambda *_: content(40)) == [names[40]]
        assert cache.candidates("another") == []
        assert "no result for this command" in cache.why_missed("another")
    assert [name for name in names if theirs.get(TRACE, name)] == [names[0], names[40]]
    assert not (tmp_path / "theirs").exists()


def test_a_reader_can_demand_verified_results(ws, clone, casd):
    two_steps(ws)
    publish(ws, casd)
    refused = consume(clone(), casd, env={"HERMETIC_REMOTE_ACCEPT": "verified"})
    assert refused.ran == {"//upper", "//twice"}
    assert "no verified result" in refused.target("//upper")["reasons"][-1]
    ws.verify("--remote-cache", casd.url, "--remote-upload", "clean")
    unverified = clone()
    unverified.build()
    publish(unverified, casd)  # the same results, from a machine that has not verified them
    accepted = consume(clone(), casd, "--remote-accept", "verified")
    assert not accepted.ran and accepted.target("//twice")["verified"]
    said = consume(ws, casd, code=2, env={"HERMETIC_REMOTE_ACCEPT": "all"}).stderr
    assert "HERMETIC_REMOTE_ACCEPT must be any or verified" in said


def test_explain_says_why_the_server_has_no_hit(ws, clone, casd):
    copies_its_input(ws, "one")
    assert "the remote cache has no result for this recipe" in explain(ws, casd.url)
    publish(ws, casd)
    other = clone()
    assert "//it would come from the remote cache" in explain(other, casd.url)
    other.write("in", "two")
    assert "the remote cache has another result: in changed" in explain(other, casd.url)
    casd.close()
    assert "could not be reached" in explain(other, casd.url, "--remote-timeout", "0.1")
    assert not (other / ".hermetic").exists()
