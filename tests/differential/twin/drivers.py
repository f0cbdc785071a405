"""The ways to start a build, and to kill one at a chosen step."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from tests.differential.twin.steps import EDITION, Run, Step, facts_now, runs_in

_PATIENCE = 120  # seconds
_UNWANTED = ("HERMETIC_", "GITHUB_", "MAKE", "MFLAGS", "GNUMAKEFLAGS", "NINJA_", EDITION)


@dataclass
class Request:
    jobs: int = 1
    keep_going: bool = False
    goals: list[Step] = field(default_factory=list)
    clean: bool = False
    victim: Step | None = None  # the build gets the signal while this step runs
    signal: int = signal.SIGKILL


class Result(NamedTuple):
    status: int
    output: str
    runs: list[Run]
    killed: bool  # if so, the last run is the victim's


class Plain:
    name = "plain"
    observes = False  # whether it remembers what steps read, and adds runs
    learns = False  # whether it also looks into steps that it has never run

    def program(self, tool):
        return [tool.name]

    def command(self, project, request):
        tool = project.tool
        if request.clean:
            return [*self.program(tool), *tool.clean]
        return [*self.program(tool), *tool.keep_going * request.keep_going, *_arguments(project, request)]

    def status_for(self, plain_status):
        return plain_status

    def build(self, project, root, request):
        return _build(self.command(project, request), project, root, request)


class StandIn(Plain):
    name = "stand-in"
    observes = True

    def program(self, tool):
        return [sys.executable, "-m", f"hermetic.{tool.name}"]


class HermeticBuild(Plain):
    name = "build"
    observes = learns = True

    def command(self, project, request):
        program = [sys.executable, "-m", "hermetic", "build", "--mode", "record"]
        return [*program, *["-k"] * request.keep_going, *_arguments(project, request)]

    def status_for(self, plain_status):
        return 1 if plain_status else 0


PLAIN, STAND_IN, HERMETIC_BUILD = Plain(), StandIn(), HermeticBuild()


def _arguments(project, request):
    goals = [step.target for step in request.goals]
    return [f"-j{request.jobs}", *goals, *project.tool.assignments(project.variables)]


def _environment(project):
    env = {name: value for name, value in os.environ.items() if not name.startswith(_UNWANTED)}
    env |= {name: value for name, value in project.variables.items() if name != EDITION}
    return env | {"HERMETIC_SERVER": "off", "LC_ALL": "C.UTF-8", "CI_JOB_ID": str(time.time_ns())}


def _build(command, project, root, request):
    env, victim, barrier = _environment(project), request.victim, project.folder / "barrier"
    if victim:
        barrier.unlink(missing_ok=True)
        os.mkfifo(barrier)
        env[f"BARRIER_{victim.name}"] = str(barrier)
    with _started(command, root, env) as process:
        killed = bool(victim) and _kill_at(barrier, process, request.signal)
        output = process.communicate(timeout=_PATIENCE)[0].decode(errors="replace")
    runs = runs_in(output)
    if killed:  # ninja never shows what the victim has printed
        runs = [run for run in runs if run.name != victim.name]
        runs.append(Run(victim.name, facts_now(victim, root, project.variables)))
    return Result(process.returncode, output, runs, killed)


@contextmanager
def _started(command, root, env):
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(
        command, cwd=root, env=env, umask=0o022, start_new_session=True, **streams
    ) as process:
        try:
            yield process
        except subprocess.TimeoutExpired as error:
            said = (error.output or b"").decode(errors="replace")
            raise AssertionError(f"{' '.join(command)} hangs in {root}, after saying:\n{said}") from None
        finally:
            if process.returncode is None:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)


def _kill_at(barrier, process, number):
    """Signal the build's process group once a step has opened the barrier. False if none ever does."""
    deadline = time.monotonic() + _PATIENCE
    while process.poll() is None:
        try:
            writer = os.open(barrier, os.O_WRONLY | os.O_NONBLOCK)
        except OSError:  # it has no reader yet
            if time.monotonic() > deadline:
                raise subprocess.TimeoutExpired(process.args, _PATIENCE) from None
            time.sleep(0.005)
            continue
        try:
            os.killpg(process.pid, number)
            process.wait(_PATIENCE)
        finally:
            os.close(writer)  # a step that has outlived the build now fails, and writes no more
        return True
    return False
