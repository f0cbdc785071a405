"""One running ninja, with its edges as steps."""

import os
import shlex
import threading
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress

from hermetic.errors import FileError, UsageError
from hermetic.ninja import conventions
from hermetic.ninja.file import dyndep
from hermetic.ninja.file.edges import NinjaFile
from hermetic.ninja.file.scope import PHONY, Edge
from hermetic.probe import digest_of
from hermetic.steps import facts, variables
from hermetic.steps.step import UNKNOWN_RECIPE, Line, RealPaths, Script, Start, Step, in_order
from hermetic.steps.workspace import Workspace

Load = Callable[[], tuple[NinjaFile, dict[str, str]]]


class Ninja:
    def __init__(
        self, start: Start, load: Load, goals: list[str], workspace: Workspace, earlier: "Ninja | None"
    ) -> None:
        self._start = start
        self._load = load
        self._asked = goals
        self._workspace = workspace
        self._by_name: dict[str, Step] = earlier._by_name if earlier else {}
        self._may_be_outdated = False
        self._lock = threading.Lock()
        self._read()

    def _read(self) -> None:
        """A step keeps its identity when the file is read again, and when ninja is started again."""
        self.file, self._copies = file, _ = self._load()
        self.real = RealPaths(file.folder)
        self.edges: dict[Step, Edge] = {}  # those that have been asked for
        self._steps: dict[Edge, Step] = {}
        self._makers: dict[str, list[Step]] = {}
        self._by_command: dict[str, list[Step]] = defaultdict(list)
        self._plain = conventions.reasons(file) | dict.fromkeys(file.regenerators, "it makes the build file")
        self._redact = variables.Redactor(self._start.environment)
        self.goals = self._goals()
        self.steps = self._closure([*self._steps_of(file.own_paths), *self.goals])

    def complete(self) -> dict[Step, Edge]:
        """Every edge of the file, whether or not the goals lead to it."""
        if len(self.edges) < len(self.file.edges):
            self._steps_of(self.file.makers)
        return self.edges

    @property
    def makers(self) -> dict[str, list[Step]]:
        self.complete()
        return self._makers

    def _steps_of(self, paths: Iterable[str]) -> list[Step]:
        """The makers of the paths. Any that is new is added, with all that it needs."""
        makers, steps = self.file.makers, self._steps
        edges = dict.fromkeys(makers[path] for path in paths if path in makers)
        if new := [edge.name for edge in edges if edge not in steps]:
            with self._lock:
                added = [*self.file.closure(new, lambda edge: () if edge in steps else edge.needs())]
                for edge in [self._add(edge) for edge in added if edge not in steps]:
                    self._link(steps[edge], edge)
        return [steps[edge] for edge in edges]

    def _add(self, edge: Edge) -> Edge:
        real, name = self.real.__getitem__, edge.name
        targets = tuple(map(real, edge.outputs))
        step = self._by_name.get(name) or Step(name, targets[0], targets, folder=self.file.folder)
        self._by_name[name] = self._steps[edge] = step
        step.targets, step.inputs = targets, tuple(map(real, edge.inputs))
        self.edges[step], step.passes_on = edge, edge.rule is PHONY
        for path in targets:
            self._makers.setdefault(path, []).append(step)
        if edge.rule is PHONY:
            step.forced = not (edge.needs() or os.path.lexists(step.key))
        else:
            self._describe(step, edge)
        return edge

    def _link(self, step: Step, edge: Edge) -> None:
        makers, steps = self.file.makers, self._steps
        step.needs, step.after = (
            [*{steps[makers[path]]: None for path in paths if path in makers}]
            for paths in (edge.inputs, edge.order_only)
        )
        step.forced = step.forced or any(need.forced and not need.recipe for need in step.needs)

    def _describe(self, step: Step, edge: Edge) -> None:
        file = self.file
        command, content = file.command(edge), file.value(edge, "rspfile_content", for_shell=True)
        self._by_command[command].append(step)
        step.recipe, step.text = digest_of(os.fsencode(f"{command}\0{content}")), self._redact(command)
        step.depfile, step.response_file = (
            self.real[path] if (path := file.path(edge, name)) else "" for name in ("depfile", "rspfile")
        )
        step.followed_by_proxy = tuple(self.real[path] for path in conventions.behind_symbols(file, edge))
        step.has_console, step.forced = (
            edge.pool == conventions.CONSOLE,
            conventions.is_custom_target(file, edge),
        )
        is_inside = all(map(self._workspace.harvester.is_inside, step.targets))
        step.plain = self._plain.get(edge) or ("" if is_inside else "its output is outside the project")

    def _goals(self) -> list[Step]:
        try:
            return self._steps_of(self.file.targets(self._asked))
        except UsageError:  # ninja will say so, unless the file gains that target when it is made anew
            return []

    def _closure(self, starts: list[Step]) -> list[Step]:
        """With the validations of all that is built: they are wanted, but nothing waits for them."""
        while True:
            steps = in_order(starts)
            checks = self._steps_of(path for step in steps for path in self.edges[step].validations)
            if {*checks} <= {*steps}:
                return steps
            starts = [*starts, *checks]

    def step_of(self, line: Line) -> Step:
        command = line.words[-1]
        if self._may_be_outdated:
            self.catch_up()
        if command not in self._by_command:  # a depfile or a scanner has led ninja to it
            self.complete()
        steps = self._by_command.get(command, [])
        if len(steps) > 1:  # ninja does not say which of them it means
            wanted = {*self.steps}
            steps = [step for step in steps if step in wanted]
        if len(steps) != 1:
            name = " or ".join(step.name for step in steps) or "a command that no edge has"
            plain = "several edges have its command" if steps else ""
            return Step(name, f"{line.pid}", (), UNKNOWN_RECIPE, forced=True, plain=plain, folder=line.cwd)
        self._may_be_outdated = self.edges[steps[0]] in self.file.regenerators
        return steps[0]

    def catch_up(self) -> None:
        """ninja reads its file again after it has made it."""
        if self._may_be_outdated:
            self._may_be_outdated = False
            with suppress(FileError):
                self._read()

    def starts_tool(self, step: Step, line: Line) -> bool:
        return False

    @property
    def log(self) -> str:
        return os.path.join(self.file.folder, self.file.top.value("builddir"), ".ninja_log")

    def add_runs(self, steps: list[Step]) -> list[str]:
        """Writes a hash that no command has in ninja's log. With no log, all is due anyway."""
        if steps and os.path.exists(self.log):
            with suppress(OSError), open(self.log, "ab") as log:
                log.write(os.fsencode("".join(f"0\t0\t0\t{step.name}\t0\n" for step in steps)))
        return ["", *(word for pair in self._copies.items() for word in pair)]

    def script(self, step: Step) -> Script | None:
        if not (edge := self.edges.get(step)):
            return None
        folders = {os.path.dirname(path) for path in (*step.targets, step.depfile) if path}
        missing = [os.path.relpath(each, step.folder) for each in sorted(folders) if not os.path.isdir(each)]
        text = f"mkdir -p -- {shlex.join(missing)}\n" * bool(missing)
        if step.response_file:
            content = self.file.value(edge, "rspfile_content", for_shell=True)
            file = os.path.relpath(step.response_file, step.folder)
            text += f"printf %s {shlex.quote(content)} >{shlex.quote(file)}\n"
        return Script([("/bin/sh", "-c", self.file.command(edge))], self._start.environment, text)

    def read_dyndeps(self) -> None:
        """Adds the inputs and outputs that scanners have found."""
        files = dict.fromkeys(
            self.file.path(self.edges[step], "dyndep") for step in self.steps if step.recipe
        )
        statements = []
        for path in filter(None, files):
            with suppress(FileError):
                statements += dyndep.parse(path, os.fsdecode(facts.start_of(self.real[path], 1 << 28)))
        known = [(step, made, used) for name, made, used in statements for step in self._steps_of([name])]
        for step, outputs, _ in known:
            for path in map(self.real.__getitem__, outputs):
                step.targets += (path,) * (path not in step.targets)
                self.makers.setdefault(path, [step])
        for step, _, inputs in known:
            paths = [self.real[path] for path in inputs]
            step.inputs += tuple(paths)
            step.needs += (
                maker for path in paths for maker in self.makers.get(path, ()) if maker is not step
            )
