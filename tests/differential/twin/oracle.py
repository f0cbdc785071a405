"""Builds the subject, has the plain tool do the same in the twin, and compares the two.

The twin gets one kind of help. Where the subject has run a step and `Memory` allows an added run, the
twin's build file forces that step. Everything else is the plain tool's own decision, so a run too many or
too few shows as a difference. A run that hermetic should have added shows as a stale step.
"""

import os
from collections import defaultdict
from contextlib import contextmanager
from dataclasses import replace

from tests.differential.twin.drivers import PLAIN, Result
from tests.differential.twin.memory import Memory, changed, look
from tests.differential.twin.steps import fails
from tests.differential.twin.trees import Tree, differences, next_tick


class Oracle:
    def __init__(self, project):
        self.project = project
        self.memory = defaultdict(Memory)
        self._trees = [Tree(root) for root in project.roots]
        self._keys = set()

    def check(self, driver, request):
        """Build both trees. Returns the subject's result, or raises with all that is wrong."""
        project = self.project
        since = next_tick(project.folder)
        before = self.looks(project.subject)
        result = driver.build(project, project.subject, request)
        plain, failed = self._follow(driver, request, result, before)
        after = self.looks(project.subject)
        problems = [*_compare_results(driver, request, result, plain), *self._compare_files(since)]
        if not problems and driver.observes and not request.clean:
            problems += self._find_stale(driver, request, result, failed, after)
        if problems:
            outputs = ["the subject said:", result.output, "the twin said:", plain.output]
            raise AssertionError("\n".join([*problems, *outputs]))
        if driver.learns:
            for step in project.steps:
                surely = result.status == 0 and step in (request.goals or project.steps)
                self.memory[step.name].note_learning(step, before[step.name], after[step.name], surely)
        next_tick(project.folder)
        return result

    def looks(self, root):
        return {step.name: look(step, root, self.project.variables) for step in self.project.steps}

    def _follow(self, driver, request, result, before):
        """Take the twin through as many rounds as the subject took. Gives its result and the failed runs."""
        project, results, failed = self.project, [], {}
        rounds = _rounds(project, result.runs) if driver.observes and request.jobs == 1 else [result.runs]
        remade = {run.name for run in result.runs}
        for step in project.steps:  # hermetic may come to learn a step only after others have run
            before[step.name].newer.update(other.target for other in step.peeks if other.name in remade)
        for runs in rounds:
            forced = {run.name for run in runs if self._may_add(driver, run, before[run.name], failed)}
            victim = request.victim if result.killed and runs is rounds[-1] else None
            steps = resting_on(project, request, forced, failed) if results else None
            if steps == []:  # nothing excuses this round
                break
            results.append(
                build_forcing(project, project.twin, replace(request, victim=victim), forced, steps)
            )
            now = self.looks(project.twin)
            remember(project, self.memory, results[-1], now, driver.observes)
            failed |= {run.name: run for run in results[-1].runs if fails(project.step(run.name), run.facts)}
            before = {name: now[name]._replace(newer=before[name].newer) for name in now}
        return joined(results), failed

    def _may_add(self, driver, run, before, failed):
        # An added run is marked in ninja's log, so after a kill plain ninja may be the one to do it.
        can_add = driver.observes or self.project.tool.name == "ninja"
        if not can_add or (run.name in failed and not changed(failed[run.name].facts, run.facts)):
            return False
        return self.memory[run.name].may_add(self.project.step(run.name), before, run.facts, driver.learns)

    def _compare_files(self, since):
        self._keys |= {step.target for step in self.project.steps if step.kind == "key"}
        return differences(*(tree.describe(since, self._keys) for tree in self._trees))

    def _find_stale(self, driver, request, result, failed, after):
        if result.killed or (result.status and not request.keep_going):
            return
        blocked = self.project.downstream(failed, order_only=True)
        for step in request.goals or self.project.steps:
            why = self.memory[step.name].why_stale(step, after[step.name], driver.learns, not failed)
            if why and step.name not in blocked:
                yield f"{step.name} is left stale: {why}"


def _rounds(project, runs):
    """One round runs its steps in the order of the build file, so a step out of order begins the next."""
    places = {step.name: place for place, step in enumerate(project.steps)}
    rounds = [[]]
    for run in runs:
        if rounds[-1] and places[run.name] <= places[rounds[-1][-1].name]:
            rounds.append([])
        rounds[-1].append(run)
    return rounds


def resting_on(project, request, forced, failed):
    """The steps that may take part in a further round."""
    blocked = project.downstream(failed.keys() - forced, order_only=True)
    names = project.downstream(forced, order_only=False) - blocked
    return [step for step in request.goals or project.steps if step.name in names]


def build_forcing(project, root, request, forced, steps):
    """Run the plain tool with some steps forced. Given `steps`, the build file has only those."""
    if steps:
        next_tick(project.folder)
        request = replace(request, goals=steps)
    with _swapped(
        root, project.tool.files(steps or project.steps, project.variables, forced) if forced else {}
    ):
        return PLAIN.build(project, root, request)


@contextmanager
def _swapped(root, files):
    originals = {root / path: ((root / path).read_text(), (root / path).stat()) for path in files}
    for path, text in files.items():
        (root / path).write_text(text)
    yield
    for path, (text, status) in originals.items():
        path.write_text(text)
        os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


def remember(project, memory, result, now, observed):
    for run in result.runs:
        outputs = now[run.name].outputs
        if result.killed and run is result.runs[-1]:
            memory[run.name].note_kill(outputs)
        elif fails(project.step(run.name), run.facts):
            memory[run.name].note_failure(outputs, observed)
        else:
            memory[run.name].note_pass(run.facts, outputs, observed)


def joined(results):
    status = next((result.status for result in results if result.status), 0)
    output = "(a further round)\n".join(result.output for result in results)
    return Result(status, output, [run for result in results for run in result.runs], results[-1].killed)


def _compare_results(driver, request, result, plain):
    if "Traceback (most recent call last)" in result.output:
        yield "hermetic crashed"
    if result.killed:  # make's own status then depends on who gets the signal first
        if result.status == 0:
            yield "the build was killed, and its exit status is 0"
    elif result.status != driver.status_for(plain.status):
        yield f"the exit status is {result.status}, and in the twin {plain.status}"
    order = list if request.jobs == 1 else sorted
    ran, expected = (order(map(str, each.runs)) for each in (result, plain))
    if ran != expected:
        names = [" ".join(line.split()[0] for line in lines) or "nothing" for lines in (ran, expected)]
        yield f"the subject ran {names[0]}, and the twin ran {names[1]}"
        yield from (f"only in the subject: {line}" for line in ran if line not in expected)
        yield from (f"only in the twin: {line}" for line in expected if line not in ran)
