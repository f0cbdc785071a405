"""Finds, after a build, where hiding a file changed what a recipe did with no violation to say so.

The recipe is run once with the other answer. Its output is thrown away, and what was learned is remembered.
"""

import os
from collections.abc import Awaitable, Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import trio

from hermetic.engine.caching.check import Checker
from hermetic.engine.leftovers.second_runs import MEMOS, some_of
from hermetic.engine.leftovers.tracked import Tracked
from hermetic.engine.recipe import hash_of
from hermetic.engine.resolution import Resolution
from hermetic.engine.settings import RunSettings, RunTarget
from hermetic.graph import Graph
from hermetic.options import Options
from hermetic.report import Report, Violation
from hermetic.store import memo
from hermetic.store.traces import Shallow
from paths import FOLDER, Patterns, below, join
from sandbox.rules.git import GIT
from sandbox.rules.leftovers import repository_of
from sandbox.rules.shown import ABSENT, HOLDS, LIST, READ, STAT, UNDECLARED
from sandbox.rules.view import RunView

_SERVED_UNDECLARED = f"!{UNDECLARED}:"
_ABSENT = ABSENT.fact
_BY_NAME = "/"  # in place of a process: nothing opened the file, but its name in a listing mattered
_MOST_ROUNDS = 2  # of finding out, one file at a time, what an enforcing run lacks

_Found = list[tuple[str, str]]  # paths, each with the process that wanted it


class FinishedBuild(NamedTuple):
    """What a review needs of the build."""

    graph: Graph
    options: Options
    checker: Checker
    tracked: Tracked
    run: RunTarget


async def review(build: FinishedBuild, done: Mapping[str, Resolution], report: Report) -> None:
    """Adds warnings to the report, and to an audit's the violations that `build` would find."""
    options = build.options
    if options.plan:
        return
    reviews: dict[object, _Review] = {}
    for resolution in done.values():
        target, trace = resolution.target, resolution.trace
        if target.in_place:  # it is served every source, and .git
            continue
        if resolution.result and options.mode != "audit":  # kept by the server from a build with no warning
            continue
        if trace and not target.network and resolution.status != "skipped":
            listed = tuple(fact.path for fact in trace.facts if fact.aspect == LIST)
            missed = tuple(fact.path for fact in trace.facts if fact.value == _ABSENT)
            missed = _existing(build, missed) if missed else ()
            passed_by = _passed_by(trace) if options.mode == "audit" else ()
            # The runs of a `foreach` mostly ask the same, and one can then speak for all.
            alike = (target.group or target.name, listed, missed, passed_by)
            if (listed or missed or passed_by or target.tool_caches) and alike not in reviews:
                reviews[alike] = _Review(build, resolution, trace, missed)
    async with trio.open_nursery() as nursery:
        for each in reviews.values():
            nursery.start_soon(each.carry_out)
    for each in sorted(reviews.values(), key=lambda each: each.target.name):
        report.violations += each.violations
        report.warnings += [warning for warning in each.warnings if warning not in report.warnings]


def _existing(build: FinishedBuild, missed: tuple[str, ...]) -> tuple[str, ...]:
    """Those of the paths that a run did not find, although a plain command would have."""
    project = build.checker.project
    root, found = project.layout.root, []
    for path in filter(None, map(project.relative, missed)):
        if path == GIT or path.endswith(f"/{GIT}"):  # not through the probe, as git changes it all the time
            exists = os.path.lexists(join(root, path)) or (path == GIT and repository_of(project.disk, root))
        else:
            exists = project.disk.lstat(join(root, path)) is not None
        found += [path] if exists else []
    return tuple(found)


def _passed_by(trace: Shallow) -> tuple[str, ...]:
    """The sandbox paths of the undeclared files that a recording run found, and of the folders it used."""
    return tuple(
        path
        for _, aspect, path, value in trace.facts
        if value.startswith(_SERVED_UNDECLARED) or (aspect, value) == (HOLDS, str(False))
    )


class _Review:
    def __init__(
        self, build: FinishedBuild, resolution: Resolution, trace: Shallow, missed: tuple[str, ...]
    ) -> None:
        self.target = resolution.target
        self.warnings: list[str] = []
        self.violations: list[Violation] = []
        self._build = build
        self._checker = build.checker
        self._project = build.checker.project
        self._resolution = resolution
        self._trace = trace
        self._name = self.target.group or self.target.name
        self._view = self._checker.last_view(self.target, trace)
        self._missed = missed

    def _paths(self, trace: Shallow, aspect: str) -> set[str]:
        paths = (self._project.relative(fact.path) for fact in trace.facts if fact.aspect == aspect)
        return {path for path in paths if path is not None}

    def _in_sandbox(self, path: str) -> str:
        return join(self._project.layout.mount, path)

    async def carry_out(self) -> None:
        await self._check_git()
        await self._check_hidden_sources()
        await self._check_hidden_by_inputs()
        await self._check_tool_caches()
        await self._check_ignored_folders()
        if self._resolution.tree and self._build.options.mode == "audit":
            await self._check_enforcing()
        elif self._resolution.tree and not self._view.grants.record:
            await self._check_hidden_files()

    async def _run(self, granted: list[str], record: bool | None = None) -> Resolution:
        settings = RunSettings(quiet=True, tool_caches=False, record=record, granted=tuple(granted))
        return await self._build.run(self.target, settings)

    async def _repeats(self, earlier: Resolution, granted: list[str], record: bool) -> bool:
        """Whether the same run gives the same output again."""
        return (await self._run(granted, record)).tree == earlier.tree

    async def _answer(
        self, topic: object, question: object, find: Callable[[], Awaitable[_Found | None]]
    ) -> _Found:
        """The remembered answer on this topic, or else that of `find`, which is None if it cannot tell."""
        store, recipe = self._checker.store, self._checker.recipes.parts(self.target)
        name, key = f"{MEMOS}/{hash_of(self._name, topic)}", hash_of(recipe["command"], question)
        known: tuple[str, _Found] | None = memo.load(memo.path_of(store.root, name))
        if known and known[0] == key:
            return known[1]
        may_run = store.writable and not self._build.options.require_cached
        if not may_run or (found := await find()) is None:
            return []
        store.remember(name, (key, found))
        return found

    async def _check_git(self) -> None:
        """Warn if having .git makes a difference. Many tools look for it and do without."""
        root = self._project.layout.root
        paths = [path for path in self._missed if os.path.basename(path) == GIT]
        paths = [path for path in paths if not self._left_out_on_purpose.matches(path)]
        if GIT in paths and not os.path.lexists(join(root, GIT)):
            if "HEAD" in self._paths(self._trace, STAT):  # git itself tries that next, for a bare repository
                fix = "pass it what it needs through `pass-env` or -c"
                self.warnings.append(f"{self._name} asked git, but .git is above the workspace; {fix}")
            return
        hidden = [path for path in paths if self._view.look(self._in_sandbox(path)).silently_hidden]
        if hidden:
            for path, _ in await self._answer(GIT, hidden, partial(self._try_with_git, hidden)):
                fix = self._build.graph.advice(self.target, UNDECLARED, path, None)
                self.warnings.append(
                    f'{self._name} wanted {path}, which was hidden from it; {fix}, or "!{path}"'
                )

    async def _try_with_git(self, paths: list[str]) -> _Found | None:
        if self._resolution.status == "remote-hit":  # whoever ran it has been told
            return []
        second = await self._run(paths)
        if second.trace is None or not (second.tree or second.exit_code):
            return None
        inside = Patterns(paths=paths)
        more = self._paths(second.trace, READ) - self._paths(self._trace, READ)
        more |= {each.path for each in {*second.trace.violations} - {*self._trace.violations}}
        went_on = any(not (inside.matches(path) or os.path.basename(path).startswith(".")) for path in more)
        if went_on or second.tree != self._resolution.tree:
            return [(path, "") for path in paths]
        return [] if second.tree else None

    async def _check_hidden_sources(self) -> None:
        """Warn of a source that `outputs` or `ignore` has hidden, which they do with no violation."""
        outputs, tree = Patterns(self.target.outputs), self._checker.store.tree(self._resolution.tree or "")
        asked_git = GIT in {path.partition("/")[0] for path in self._paths(self._trace, READ)}
        if not (self.target.outputs or asked_git):
            return
        made = {join(self.target.cwd, path) for path in tree or ()}.union(self._resolution.written)
        unmade = [
            path
            for path in self._sought - made
            if outputs.matches(path) and not self._project.is_leftover(path)
        ]
        ignored = [path for path in self._missed if asked_git and os.path.basename(path) != GIT]
        if not (unmade or ignored):
            return
        tracked = await self._build.tracked.paths()
        if sources := [path for path in unmade if path in tracked]:
            fix = "narrow outputs, or add a `!` entry to them"
            self.warnings.append(
                f"{self._name} was not shown {some_of(sources)}, which matches its outputs; {fix}"
            )
        elif gone := [path for path in ignored if path in tracked]:
            problem = f"git takes {some_of(gone)} for deleted, since `ignore` or `outputs` hides it"
            self.warnings.append(f"in {self._name}, {problem}; let the recipe see it if that matters")

    async def _check_hidden_by_inputs(self) -> None:
        """Warn of a source that was taken for an old copy of what a target among the inputs gives."""
        for maker in self.target.input_targets:
            hidden = [
                path
                for path in filter(Patterns(maker.outputs).matches, self._sought)
                if not (
                    self._view.look(self._in_sandbox(path)).kind or self._left_out_on_purpose.matches(path)
                )
            ]
            if hidden and (sources := (await self._build.tracked.paths()).intersection(hidden)):
                problem = f"{self._name} was not shown {some_of(sources)}, which git tracks"
                fix = "narrow those, or add a `!` entry to them"
                self.warnings.append(f"{problem}, as it matches the outputs of {maker.name}; {fix}")

    @cached_property
    def _sought(self) -> set[str]:
        """What the checkout has where the run found nothing, and in the folders that it listed."""
        folders = self._paths(self._trace, LIST)
        return {*self._missed, *(join(folder, name) for folder in folders for name in self._entries(folder))}

    async def _check_tool_caches(self) -> None:
        root = self._project.layout.root
        for cache in self.target.tool_caches:
            exists = self._project.disk.lstat(join(root, cache)) and not self._project.is_leftover(cache)
            if exists and cache in await self._build.tracked.paths():
                problem = f"{self._name} was not shown {cache}, which git tracks, as it is a tool cache"
                self.warnings.append(f"{problem}; name a folder that holds no source")

    async def _check_ignored_folders(self) -> None:
        """Warn of a committed file in a folder that git ignores, since that is hidden whole."""
        hidden = [path for path in self._missed if self._view.look(self._in_sandbox(path)).silently_hidden]
        if folders := [path for path in hidden if os.path.basename(path) != GIT]:
            inside, tracked = Patterns(paths=folders), await self._build.tracked.paths()
            files = [path for path in tracked if inside.matches(os.path.dirname(path)) and "/." not in path]
            if files := [path for path in files if not self._left_out_on_purpose.matches(path)]:
                problem = (
                    f"{self._name} was not shown {some_of(files)}, which git tracks in an ignored folder"
                )
                self.warnings.append(f"{problem}; add it to inputs, or leave it out with a `!` entry")

    async def _check_hidden_files(self) -> None:
        """Warn of files that a listing left out: a test runner that is not shown a new test passes."""
        hidden = {*self._left_out_of_listings(), *self._hidden_folders()}
        suspects = sorted(path for path in hidden if not self._left_out_on_purpose.matches(path))
        if not suspects:
            return
        used = await self._answer(("hidden", suspects), None, partial(self._try_with_files, suspects))
        if used and used[0][1] == _BY_NAME:
            self._warn_of_names(used)
        elif used:
            names = some_of(path for path, _ in used)
            fix = "run `hermetic audit --fix`, or leave it out on purpose with a `!` entry in inputs"
            self.warnings.append(f"{self._name} would have read {names} (undeclared, so hidden); {fix}")

    def _warn_of_names(self, found: _Found) -> None:
        problem = (
            f"the output of {self._name} changes if its listings show {some_of(path for path, _ in found)}"
        )
        self.warnings.append(f"{problem}; add that to inputs, or leave it out on purpose with a `!` entry")

    def _hidden_folders(self) -> Iterator[str]:
        """The hidden folders that the run looked for, and did not make itself."""
        written = Patterns(self.target.outputs, self._trace.writes)
        for path in self._missed:
            hidden = os.path.basename(path) != GIT and self._view.look(self._in_sandbox(path)).silently_hidden
            if hidden and not written.may_hold(path):
                yield path

    def _left_out_of_listings(self) -> Iterator[str]:
        """What was hidden from a listing, if it is like what the run read there."""
        listed = self._paths(self._trace, LIST)
        if not listed:
            return
        empty = (fact.path for fact in self._trace.facts if fact.value.endswith(":0"))  # tar opens none
        read = self._paths(self._trace, READ).union(filter(None, map(self._project.relative, empty)))
        suffixes = {_suffix(path) for path in read if os.path.dirname(path) in listed}
        for folder in listed:
            listing = self._view.listing(self._in_sandbox(folder))
            files = {join(folder, name) for name, kind in listing.entries.items() if kind != FOLDER}
            wanted = {_suffix(path) for path in files & read}
            # Many programs list the folder that they start in for no particular reason.
            on_purpose = folder != self.target.cwd
            walks = on_purpose or any(os.path.dirname(other) == folder for other in listed - {folder})
            for path in (join(folder, name) for name in listing.hidden):
                if self._entries(folder).get(os.path.basename(path)) == FOLDER:
                    alike = walks and any(_suffix(name) in suffixes for name in self._entries(path))
                else:
                    alike = _suffix(path) in wanted
                if (alike or (on_purpose and files <= read)) and not self._project.is_leftover(path):
                    yield path

    def _entries(self, folder: str) -> dict[str, str]:
        return self._project.disk.entries(join(self._project.layout.root, folder))

    @cached_property
    def _left_out_on_purpose(self) -> Patterns:
        """What is hidden by a `!` entry in inputs, as another run's `foreach` item, or as the manifest."""
        targets, group = self._build.graph.targets, self.target.group
        items = [targets[name].item for name in (targets[group].deps if group else ())]
        items.append(below(self.target.file, self._project.layout.root))
        return Patterns((entry[1:] for entry in self.target.inputs if entry[:1] == "!"), filter(None, items))

    async def _try_with_files(self, paths: list[str]) -> _Found | None:
        second = await self._run([], record=True)  # whose violations leave out what was only passed by
        if second.trace is None or not (second.tree or second.exit_code):
            return None
        suspects = Patterns(paths=paths)
        used = (each for each in second.trace.violations if suspects.matches(each.path))
        found = [
            (each.path, each.process) for each in used if not self._left_out_on_purpose.matches(each.path)
        ]
        only_names = not second.trace.violations and second.tree not in (None, self._resolution.tree)
        return (
            [(path, _BY_NAME) for path in paths]
            if only_names and await self._repeats(second, [], True)
            else found
        )

    async def _check_enforcing(self) -> None:
        """Find whether the recipe needs undeclared files that a recording run only listed or looked at."""
        reported = [each.path for each in self._trace.violations if each.kind == UNDECLARED]
        grants = self._view.grants
        view = RunView(self._project, replace(grants, record=False, paths=(*grants.paths, *reported)))
        hidden = [
            join(folder, name)
            for folder in sorted(self._paths(self._trace, LIST))
            for name in view.listing(self._in_sandbox(folder)).hidden
        ]
        lost = (path for path in _passed_by(self._trace) if view.look(path).kind is None)
        found = set(filter(None, map(self._project.relative, lost)))
        passed_by = sorted(found - {*reported})
        if hidden or passed_by:
            question = (self._trace.facts, self.target.inputs)
            suspects = [
                path
                for path in passed_by or hidden
                if path not in self._trace.writes and not self._project.is_leftover(path)
            ]
            find = partial(self._try_enforcing, reported, suspects, hidden)
            needed = await self._answer(("audit", self.target.name), question, find)
            if needed and needed[0][1] == _BY_NAME:
                return self._warn_of_names(needed)
            for path, process in needed:
                fix = self._build.graph.advice(self.target, UNDECLARED, path, None)
                self.violations.append(Violation(self.target.name, UNDECLARED, path, process, fix))

    async def _try_enforcing(
        self, reported: list[str], suspects: list[str], unlisted: list[str]
    ) -> _Found | None:
        needed: dict[str, str] = {}
        for _ in range(_MOST_ROUNDS):
            second = await self._run([*reported, *needed], record=False)
            if second.trace is None or not (second.tree or second.exit_code):
                return None
            named = {each.path: each.process for each in second.trace.violations if each.kind == UNDECLARED}
            needed |= named
            if (
                second.tree
                and not needed
                and second.tree != self._resolution.tree
                and await self._repeats(second, reported, False)
            ):
                meant = self._left_out_on_purpose
                return [(path, _BY_NAME) for path in unlisted if not meant.matches(path)]
            if second.tree:
                return sorted(needed.items())
            if not named:
                break
        # make stops at the first prerequisite that it lacks, and there may be hundreds.
        return sorted((dict.fromkeys(suspects, "") | needed).items())


def _suffix(path: str) -> str:
    return os.path.splitext(path)[1]
