"""The life of one random project: edits, each followed by a build of some kind."""

import random
import shutil
import signal
import textwrap

from tests.differential.twin import edits
from tests.differential.twin.drivers import HERMETIC_BUILD, PLAIN, STAND_IN, Request
from tests.differential.twin.oracle import Oracle
from tests.differential.twin.project import SOURCES, Project


class Scenario:
    def __init__(self, folder, tool, drivers, seed, without):
        """`without` may also name plain-turn, clean, kill, parallel and goals."""
        self.seed, self.drivers = seed, drivers
        self.random = random.Random(f"{tool.name} {[driver.name for driver in drivers]} {seed}")
        self.project = Project(folder, tool, self.random, without)
        self.oracle = Oracle(self.project)
        self.history = [f"start with {step}" for step in self.project.steps]

    def play(self, wanted):
        """Returns how many edits it made, and an account of the failure if there was one."""
        made = 0
        try:
            self._build(plain_chance=0.3)
            while made < wanted:
                made += 1
                self._edit()
                self._build(plain_chance=0.12)
        except AssertionError as error:
            details = textwrap.indent("\n".join([*self.history, "", str(error)]), "    ")
            return made, f"seed {self.seed}, edit {made}, with the trees in {self.project.folder}:\n{details}"
        shutil.rmtree(self.project.folder)
        return made, None

    def _chance(self, name, chance):
        return self.random.random() < chance and name not in self.project.without

    def _edit(self):
        edit, said = edits.random_edit(self.project)
        self.history.append(said)
        if edit is edits.delete_store:
            for memory in self.oracle.memory.values():
                memory.forget()

    def _build(self, plain_chance):
        project, request = self.project, Request(keep_going=self.random.random() < 0.5)
        driver = PLAIN if self._chance("plain-turn", plain_chance) else self.random.choice(self.drivers)
        if self._chance("clean", 0.05):
            self._check(STAND_IN if driver is HERMETIC_BUILD else driver, Request(clean=True))
        if self._chance("goals", 0.1):
            request.goals = project.upstream(self.random.choice(project.steps))
        if driver.observes and self._chance("kill", 0.08):
            self._plan_kill(driver, request)
        elif self._chance("parallel", 0.4) and not any(step.peeks for step in project.steps):
            request.jobs, request.keep_going = 2, True  # so that timing cannot change what runs
        self._check(driver, request)

    def _plan_kill(self, driver, request):
        """Choose a step to be killed in, and give it a reason to run."""
        victim = self.random.choice(request.goals or self.project.steps)
        if victim.kind == "phony":
            return
        request.victim = victim
        request.signal = self.random.choice((signal.SIGKILL, signal.SIGKILL, signal.SIGTERM, signal.SIGINT))
        sources = [path for path in victim.reads if path in SOURCES]
        # A run on the side must not come to the barrier, and a step that is due gets none.
        if sources and (self.oracle.memory[victim.name].known or not driver.learns):
            self.history.append(edits.edit_source(self.project, self.random.choice(sources)))
        else:
            self.project.delete(victim.target)
            self.history.append(f"delete the output {victim.target}")

    def _check(self, driver, request):
        line = f"$ {' '.join(driver.command(self.project, request))}"
        if request.victim:
            line += f", with {signal.Signals(request.signal).name} during {request.victim.name}"
        self.history.append(f"    {line}")
        result = self.oracle.check(driver, request)
        self.history[-1] += f": exit {result.status}, ran [{' '.join(run.name for run in result.runs)}]"
