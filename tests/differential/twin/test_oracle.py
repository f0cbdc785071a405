"""The oracle itself, tried on subjects that are known to be right or wrong. None of them is hermetic."""

import copy
import os

import pytest

from tests.differential.seeds import edits_wanted, try_seeds
from tests.differential.twin.drivers import Plain
from tests.differential.twin.oracle import build_forcing, joined, remember, resting_on
from tests.differential.twin.project import UNDECLARED
from tests.differential.twin.scenario import Scenario
from tests.differential.twin.tools import TOOLS

EDITS = edits_wanted(8)
# The other ways to leave the plain tool with a stale file.
UNNOTICED = {"change_command", "change_variable", "edit_source_keeping_its_time", "kill"}

pytestmark = [pytest.mark.parametrize("tool", TOOLS), pytest.mark.timeout(600 + EDITS)]


class Impostor(Plain):
    """The plain tool, held to hermetic's promises."""

    observes = True


class Ideal(Impostor):
    """Adds the runs that it must, round after round, by looking at the oracle's model."""

    learns = True
    oracle = None

    def build(self, project, root, request):
        memory, results = copy.deepcopy(self.oracle.memory), []
        while not any(result.status for result in results):
            now = self.oracle.looks(root)
            forced = {
                step.name
                for step in request.goals or project.steps
                if memory[step.name].why_stale(step, now[step.name], learns=True, generated_too=True)
            }
            if results and (request.clean or not forced):
                break
            steps = resting_on(project, request, forced, {}) if results else None
            results.append(build_forcing(project, root, request, forced, steps))
            remember(project, memory, results[-1], self.oracle.looks(root), observed=True)
        return joined(results)


class Eager(Impostor):
    def build(self, project, root, request):
        return build_forcing(project, root, request, {step.name for step in project.steps}, None)


class WrongMode(Impostor):
    def build(self, project, root, request):
        result = super().build(project, root, request)
        for step in project.steps:
            if (root / step.target).exists():
                os.chmod(root / step.target, 0o664)
        return result


class WrongStatus(Impostor):
    def build(self, project, root, request):
        return super().build(project, root, request)._replace(status=0)


def test_the_plain_tool_passes_if_all_is_declared(tmp_path, tool):
    def exercise(seed, edits):
        without = UNDECLARED | UNNOTICED
        return Scenario(tmp_path / str(seed), tool, [Impostor()], seed, without).play(edits)

    try_seeds(f"plain {tool.name}", EDITS, exercise)


def test_a_tool_that_adds_the_right_runs_passes(tmp_path, tool):
    def exercise(seed, edits):
        scenario = Scenario(tmp_path / str(seed), tool, [ideal := Ideal()], seed, set())
        ideal.oracle = scenario.oracle
        return scenario.play(edits)

    try_seeds(f"ideal {tool.name}", EDITS, exercise)


@pytest.mark.parametrize(
    ("subject", "without", "complaint"),
    [
        (Impostor, UNNOTICED, "is left stale"),
        (Eager, UNDECLARED | UNNOTICED, "only in the subject"),
        (WrongMode, UNDECLARED | UNNOTICED, "-rw-rw-r--"),
        (WrongStatus, UNDECLARED | UNNOTICED, "the exit status is 0"),
    ],
    ids=["undeclared-reads", "needless-runs", "wrong-mode", "wrong-status"],
)
def test_a_wrong_tool_fails(tmp_path, tool, subject, without, complaint):
    scenarios = (Scenario(tmp_path / str(seed), tool, [subject()], seed, without) for seed in range(10))
    failures = filter(None, (scenario.play(40)[1] for scenario in scenarios))
    assert complaint in next(failures, "it passed")
