"""Runs a step on the side: to learn what it reads, to confirm a violation, or to verify its result."""

import os
import shlex
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple, TypeVar

from hermetic.steps.attempt import Attempt, LineResult, Way
from hermetic.steps.launch import memory_file
from hermetic.steps.session import Session
from hermetic.steps.step import Script, Step, Tool
from hermetic.steps.workspace import Workspace
from paths import scratch
from sandbox.observed.journal import Disguise, Journal, Settings

_Item = TypeVar("_Item")


class Conditions(NamedTuple):
    """How a run on the side is to differ from the real one."""

    disguise: Disguise = Disguise()
    cwd: str = ""
    wrapper: tuple[str, ...] = ()  # the program that starts its shell
    timeout: float | None = None


_USUAL = Conditions()


class SideRun(NamedTuple):
    attempt: Attempt
    upper: str  # the folder that holds what it wrote, at absolute paths
    journal: Journal
    logs: list[bytes]  # its output and its errors

    @property
    def log(self) -> str:
        return os.fsdecode(self.attempt.lines[0].log)


class Side:
    def __init__(self, session: Session, workspace: Workspace) -> None:
        self._session = session
        self._workspace = workspace

    @contextmanager
    def run(self, tool: Tool, step: Step, hidden: Iterable[str] = ()) -> Iterator[SideRun | None]:
        """None if the recipe cannot be run by itself."""
        if script := tool.script(step):
            with self.run_text(step, text_of(script), script.environment, hidden) as run:
                yield run
        else:
            yield None

    @contextmanager
    def run_text(
        self,
        step: Step,
        text: str,
        environment: Mapping[str, str],
        hidden: Iterable[str],
        conditions: Conditions = _USUAL,
    ) -> Iterator[SideRun]:
        """The step's targets are hidden, as in a clean checkout."""
        workspace, folder = self._workspace, ""
        # In memory, even the folders that the run makes list their names in another order than on disk.
        if not (workspace.options.plan or conditions.disguise.reverses_listings):
            with workspace.writing() as store:
                folder = store.new_folder()
        absent = frozenset((*(path for path in step.targets if not path.endswith(")")), *hidden))
        view = Settings(
            workspace.project.tops, workspace.store.root, hidden=absent, disguise=conditions.disguise
        )
        try:
            with open(memory_file("recipe"), "wb") as file:
                file.write(os.fsencode(text))
                file.flush()
                words = [*conditions.wrapper, "/bin/sh", f"/proc/self/fd/{file.fileno()}"]
                cwd, passed = conditions.cwd or step.folder, (file.fileno(),)
                with self._session.on_the_side(
                    words, cwd, environment, view, folder, passed, conditions.timeout
                ) as ran:
                    seen = workspace.harvester.observe(
                        ran.journal, ran.remark, environment, umask(), ran.upper
                    )
                    attempt = Attempt(step, workspace)
                    attempt.lines.append(LineResult(Way.OBSERVED, ran.status, seen, b"".join(ran.logs)))
                    attempt.absorb(seen, ran.upper)
                    yield SideRun(attempt, ran.upper, ran.journal, ran.logs)
        finally:
            if folder:
                scratch.remove(folder)

    def attach(self, words: list[str], folder: str, environment: Mapping[str, str]) -> int:
        """Runs a program on our own streams, and returns its status as wait() gives it."""
        view = Settings(self._workspace.project.tops, self._workspace.store.root)
        with self._session.on_the_side(words, folder, environment, view, attached=True) as ran:
            return ran.status


def umask() -> int:
    with open("/proc/self/status") as status:
        return int(status.read().partition("Umask:")[2].split()[0], 8)


def text_of(script: Script, after: Callable[[int], str] = lambda _: "") -> str:
    """`after` gives more text to run after the command with that index."""
    last = len(script.commands) - 1
    return script.prelude + "".join(
        shell_line(words, script.is_lenient and index < last) + after(index)
        for index, words in enumerate(script.commands)
    )


def shell_line(words: Iterable[str], may_fail: bool = False) -> str:
    """A line of a script that starts this very program."""
    return f"(exec {shlex.join(words)}){'' if may_fail else ' || exit'}\n"


def in_parallel(work: Callable[[_Item], object], items: Iterable[_Item], jobs: int) -> None:
    queue, errors = iter(list(items)), list[BaseException]()

    def take() -> None:
        try:
            for item in queue:
                if not errors:
                    work(item)
        except BaseException as error:
            errors.append(error)

    threads = [threading.Thread(target=take, daemon=True) for _ in range(jobs - 1)]
    for thread in threads:
        thread.start()
    take()
    for thread in threads:
        thread.join()
    if errors:
        raise errors[0]
