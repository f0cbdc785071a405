"""One running make, with its rules as steps."""

import os
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property
from itertools import pairwise

from hermetic.depfile import prerequisites
from hermetic.make import conventions
from hermetic.make.arguments import Arguments
from hermetic.make.database import WAIT, Entry
from hermetic.make.survey import Survey
from hermetic.steps import facts, variables
from hermetic.steps.step import UNKNOWN_RECIPE, Line, RealPaths, Script, Start, Step, in_order
from hermetic.steps.workspace import Workspace
from hermetic.store.step_records import StepRecord
from paths import below

_ADDED = ".hermetic-added-run"
_SPECIAL = re.compile(r"\.[A-Z_]+|(?:\.\w+){1,2}")  # special targets and suffix rules


class Make:
    def __init__(
        self,
        start: Start,
        ask: Callable[[Start, bool], Survey],
        workspace: Workspace,
        parent: Step | None,
        top: str,
    ) -> None:
        """`top` is the folder of the top make, from which the steps are named."""
        self.start = start
        self.parent = parent
        self.preamble = ""  # for make to read before its makefiles
        self.survey = ask(start, False)
        self.real = RealPaths(self.survey.folder)
        self.rules: dict[str, Step] = {}  # by each name
        self.names: dict[Step, list[str]] = {}
        self.listed: dict[Step, list[str]] = {}  # by depfiles that make has yet to read
        # All its rules wait for this. It shares its key with the rule that started it, as part of that.
        self.beginning = Step(
            "", parent.key if parent else "", (), after=[*parent.waits_for()] if parent else []
        )
        self._ask = ask
        self._top = top
        self._makes_everything = "B" in Arguments(start.words, start.environment, start.cwd).letters
        self._workspace = workspace
        self.steps: list[Step] = []
        self.has_given_way = False
        self._take(self.survey)

    def _take(self, survey: Survey) -> None:
        """Adds what a survey says to what is known."""
        self.survey, entries = survey, survey.entries
        for name, entry in entries.items():
            is_rule = entry.length or entry.prerequisites or entry.order_only or entry.phony
            if (
                is_rule
                and name != WAIT
                and (entry.wanted or not _SPECIAL.fullmatch(name))
                and name not in self.rules
            ):
                self._add(name, entry)
        for step, names in self.names.items():
            self._link(step, [entries[name] for name in names if name in entries])
        wanted = (name for name, entry in entries.items() if entry.wanted)
        makefiles = in_order(self._known(survey.makefiles))
        self.steps = in_order(self._known((*survey.makefiles, *survey.goals, *wanted)), self._own_edges)
        configuring = (name for name, entry in entries.items() if entry.configures and not entry.phony)
        regenerated = self._known((*survey.makefiles[:1], *configuring))
        for step in in_order(step for step in regenerated if step.recipe and survey.generator):
            if self.names.get(step) and entries.get(self.names[step][0], Entry()).file:
                step.plain = step.plain or "it makes the makefile"
        for step in self.names:  # such as config.h, which only waits for its stamp
            if (
                step.recipe
                and step.needs
                and all(map(self._configures, step.needs))
                and len(step.inputs) == 1
            ):
                step.plain = step.plain or "it makes the makefile"
        self._makefiles = {*makefiles}
        if self.has_given_way:
            self.give_way()

    def _configures(self, step: Step) -> bool:
        return step in self.names and self.survey.entries.get(self.names[step][0], Entry()).configures

    def give_way(self) -> None:
        """make has started itself again with new makefiles, so of these rules only theirs were used."""
        self.steps = [step for step in self.steps if step in self._makefiles]
        self.has_given_way = True

    def _name_of(self, target: str) -> str:
        path = os.path.normpath(os.path.join(self.survey.folder, target))
        return below(path, self._top) or os.path.relpath(path, self._top)

    def _known(self, names: Iterable[str]) -> list[Step]:
        return [self.rules[name] for name in names if name in self.rules]

    def _own_edges(self, step: Step) -> Iterator[Step]:
        return (each for each in step.waits_for() if each in self.names)

    def _add(self, name: str, entry: Entry) -> Step:
        entries, workspace = self.survey.entries, self._workspace
        names = (
            sorted({name, *(other for other in entry.also_makes if other not in self.rules)})
            if entry.length
            else [name]
        )
        names.sort(key=lambda each: not entries.get(each, entry).commands)
        name, entry = names[0], entries.get(names[0], entry)
        paths = tuple(sorted(self.real[each] for each in names))
        is_inside = workspace.harvester.is_inside(paths[0])
        step = Step(
            self._name_of(name),
            paths[0],
            () if entry.phony else paths,
            folder=self.survey.folder,
        )
        step.passes_on = not entry.length and (entry.phony or not os.path.lexists(paths[0]))
        if entry.length:
            step.recipe, step.text, step.lines = entry.digest or UNKNOWN_RECIPE, entry.text, entry.commands
            step.variables, step.starts_tool = entry.variables, entry.starts_make
            step.forced = entry.phony or entry.always or self._makes_everything
            step.plain = conventions.upkeep(name, entry) or (
                "" if is_inside else "its target is outside the project"
            )
            # A phony rule is never cached, so it is observed only for a build that fails on violations.
            if entry.phony and not step.plain and (entry.starts_make or workspace.options.mode == "record"):
                step.plain = "it starts make" if entry.starts_make else "it is phony"
        self.names[step] = names
        self.rules |= dict.fromkeys(names, step)
        return step

    def _link(self, step: Step, entries: list[Entry]) -> None:
        normal = [name for entry in entries for name in entry.prerequisites if name != WAIT]
        order_only = [name for entry in entries for name in entry.order_only]
        known = self.survey.entries
        files = (self.real[name] for name in normal if not (name in known and known[name].phony))
        step.inputs = tuple(dict.fromkeys((*step.inputs, *files)))
        step.needs = [each for each in dict.fromkeys((*step.needs, *self._known(normal))) if each is not step]
        step.after = [
            each for each in dict.fromkeys((*step.after, *self._known(order_only))) if each is not step
        ]
        if step.recipe and not step.forced:
            step.forced = any(self._is_always_new(name, known[name]) for name in normal if name in known)

    def _is_always_new(self, name: str, entry: Entry) -> bool:
        return entry.phony or (entry.is_target and not entry.length and not os.path.lexists(self.real[name]))

    # What the build asks

    def step_of(self, line: Line) -> Step:
        step = self.rules.get(line.target)
        if step is None or not step.recipe:  # the survey did not come this far, so nothing is assumed of it
            entry = Entry(length=1, phony=True)
            step = step or self._add(line.target, entry)
            step.recipe, step.forced, step.targets = UNKNOWN_RECIPE, True, ()
        return step

    def starts_tool(self, step: Step, line: Line) -> bool:
        is_unknown = step.recipe == UNKNOWN_RECIPE and bool(step.plain)
        return conventions.starts_make(line.text, step.starts_tool or is_unknown)

    def add_runs(self, steps: list[Step]) -> list[str]:
        rules, marks, pending = "", list[str](), list(steps)
        for step in pending:
            for name in self.names[step]:
                if (time := facts.modified(self.real[name])) is not None:
                    marks += name, str(time)
                    if not any((facts.modified(path) or 0) > 1 for path in step.inputs):
                        rules += f"{escaped(name)}: private .EXTRA_PREREQS += {_ADDED}\n"
                elif self.survey.entries.get(
                    name, Entry()
                ).intermediate:  # make has deleted it, and will not miss it
                    users = (user for user in self.steps if step in user.needs and user not in pending)
                    pending += (user for user in users if user.key in self._workspace.records)
        return [self.preamble + (f".PHONY: {_ADDED}\n{rules}" if rules else ""), *marks]

    def script(self, step: Step) -> Script | None:
        lines = (self._fresh.commands or {}).get(self.names[step][0]) if step in self.names else None
        if not lines or any(
            conventions.starts_make(" ".join(line.words), step.starts_tool) for line in lines
        ):
            return None
        # make does not say which line has the -, so then the last line decides.
        is_lenient = self.survey.entries.get(self.names[step][0], Entry()).ignores_errors
        environment = variables.parse(lines[0].environment)
        environment["MAKEFLAGS"] = self.start.environment.get("MAKEFLAGS", "")
        return Script([line.words for line in lines], environment, is_lenient=is_lenient)

    @cached_property
    def _fresh(self) -> Survey:
        return self._ask(self.start, True)

    # After the build

    def refresh(self) -> Iterator[tuple[Step, str]]:
        """Yields each step with the digest of its recipe now."""
        survey = self._ask(self.start, False)
        if survey is not self.survey and survey.entries:
            self._take(survey)
            vars(self).pop("_fresh", None)
            for step, names in self.names.items():
                if step.recipe and (entry := survey.entries.get(names[0])) and entry.digest:
                    step.variables = entry.variables
                    yield step, entry.digest

    def settle_order(self, records: Mapping[str, StepRecord]) -> None:
        """Keeps the edges that hold in a clean checkout too, and adds those that need no rule."""
        makefiles = {self.real[name] for name in self.survey.makefiles}
        for step in self.steps:
            if record := records.get(step.key):
                self._read_depfiles(step, record, makefiles)
        entries, first = self.survey.entries, Step("", "", (), after=[self.beginning, *self._makefiles])
        if ".NOTPARALLEL" in entries and not entries[".NOTPARALLEL"].prerequisites:
            for earlier, later in pairwise(self.steps):
                later.after.append(earlier)
        for entry in entries.values():
            listed = entry.prerequisites + entry.order_only
            for index in (index for index, name in enumerate(listed) if name == WAIT):
                before = self._known(listed[:index])
                for step in {*in_order(self._known(listed[index:]), self._own_edges)} - {*in_order(before)}:
                    step.after += before
        for step in self.names:
            step.after.append(self.beginning if step in self._makefiles else first)

    def _read_depfiles(self, step: Step, record: StepRecord, makefiles: set[str]) -> None:
        """An edge that make knows only from the step's own depfile is not there in a clean checkout."""
        is_cmake = self.survey.generator == "CMake"  # it copies depfiles into a makefile in the next build
        for path in record.outputs:
            is_declaration = path in step.targets or is_cmake
            if (path.endswith(".d") if is_cmake else path in makefiles) and (is_declaration or step.needs):
                listed = [self.real[name] for name in prerequisites(facts.start_of(path, 1 << 28))]
                if is_declaration:
                    self.listed[step] = listed
                if path not in step.targets:
                    entry = self.survey.entries.get(self.names[step][0], Entry())
                    counts = Counter(self.real[name] for name in (*entry.prerequisites, *entry.order_only))
                    learned = (
                        {path for path in listed if counts[path] == 1}
                        if {*listed} <= counts.keys()
                        else set()
                    )
                    learned.discard(self.real[entry.prerequisites[0]] if entry.prerequisites else "")
                    step.needs = [need for need in step.needs if learned.isdisjoint(need.targets)]


def escaped(name: str) -> str:
    return re.sub(r"[ #:%*?\[]", r"\\\g<0>", name).replace("$", "$$").replace("=", "$(if 1,=)")
