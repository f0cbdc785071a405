"""Runs a recipe again when what else lies in the checkout may have affected it.

One run cannot show everything. A folder must seem to exist before a file in it can be named in a violation,
and all sources have one time. The file server notes where that may have mattered, and a second run decides.
"""

import os
import re
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

from hermetic.engine.caching.check import Checker
from hermetic.engine.interfaces import Events
from hermetic.engine.recipe import hash_of, recipe_id
from hermetic.engine.resolution import Resolution
from hermetic.engine.running import side_files
from hermetic.engine.running.tracked import Tracked
from hermetic.engine.running.variation import Run, Variation, in_real_order
from hermetic.report import some
from hermetic.store import memo, toolcaches
from hermetic.store.objects import BLOB
from hermetic.store.traces import Shallow
from paths import FILE, Patterns, join, kind_of
from sandbox.rules.observations import Doubts
from sandbox.rules.shown import EPOCH, READ, STAT, UNDECLARED, Access


class Trials:
    """One build's second runs."""

    def __init__(self, checker: Checker, events: Events) -> None:
        self.checker = checker
        self.events = events

    @cached_property
    def tracked(self) -> Tracked:
        return Tracked(self.checker.policy.project.layout.root)

    async def settle(self, run: Run, variation: Variation) -> Resolution:
        """Run it, and again as often as it takes to clear each doubt."""
        resolution, doubts = await run(variation)
        resolution.compared_times = bool(doubts.compared)
        target = resolution.target
        if resolution.trace is None or resolution.status == "skipped":
            return resolution
        if target.in_place and resolution.tree and variation.repeatable and not variation.streams:
            return await side_files.settle(resolution, run, variation, self.checker, self.tracked)
        if doubts == Doubts():
            return resolution
        if target.timeout and resolution.seconds >= target.timeout:
            return resolution
        trial = _Trial(self, run, variation, resolution, doubts)
        # What it did over the network may have had effects, and a user at a terminal has seen it run.
        if variation.repeatable and not variation.streams and not (target.network and resolution.tree):
            await trial.hide_leftovers()
            await trial.show_real_order()
        if not target.network:
            await trial.forgive_deletions()
            await trial.name_hidden_files()
        await trial.name_updated_files()
        return trial.resolution


class _Trial:
    def __init__(
        self, trials: Trials, run: Run, variation: Variation, resolution: Resolution, doubts: Doubts
    ) -> None:
        self.resolution = resolution
        self._trials = trials
        self._run = run
        self._variation = variation
        self._doubts = doubts
        self._target = resolution.target
        self._uses_tool_caches = bool(self._target.tool_caches) and variation.tool_caches
        self._store = trials.checker.store
        self._project = trials.checker.policy.project

    @property
    def _trace(self) -> Shallow:
        assert self.resolution.trace
        return self.resolution.trace

    def _relative(self, paths: Iterable[str]) -> list[str]:
        return sorted(filter(None, map(self._project.relative, paths)))

    async def hide_leftovers(self) -> None:
        """`cp -r src dist` must not depend on a dist that is left from another build."""
        paths = self._relative(self._doubts.folders | self._doubts.products)
        tracked = await self._trials.tracked.paths() if paths else set()
        if self.resolution.tree:  # what git tracks is in a clean checkout too
            paths = [path for path in paths if path not in tracked]
        if not paths or (self.resolution.tree and {*paths} <= {*self._recall("leftovers")}):
            return
        first, inside = self.resolution, Patterns(paths=paths)
        absent = frozenset(join(self._project.layout.mount, path) for path in paths)
        variation = replace(self._variation, absent=absent, tool_caches=False)
        second, doubts = await self._run(replace(variation, quiet=True))
        used = {each.path for each in self._trace.violations if inside.matches(each.path)} - {*second.written}
        if not all(map(self._project.is_leftover, used)) or not (second.tree or second.exit_code):
            return  # the violations say what is wrong
        if not second.tree:
            if first.tree and (undeclared := set(self._relative(self._doubts.folders)).intersection(paths)):
                self._warn(f"it needs {some_of(undeclared)} to exist; add that to its inputs")
            elif first.tree and (loose := [path for path in paths if self._is_ignored_alone(path)]):
                problem = f"it needs {some_of(loose)}, which git ignores, so a clean checkout fails"
                self._warn(f"{problem}; if that is meant, name it in inputs")
            elif first.tree:
                self._remember("leftovers", paths)
            return
        remade = Patterns(paths=second.written)
        unmade = [path for path in paths if not remade.may_hold(path)]
        if second.tree == first.tree and not any(map(inside.matches, first.written)):
            self._remember("leftovers", paths)
        elif kept := [path for path in unmade if path in tracked or self._may_be_input(path)]:
            if first.tree not in (None, second.tree):
                fix = "add it to `ignore`, or name it in inputs"
                self._warn(f"its output depends on {some_of(kept)}, which looks like an old product; {fix}")
        else:
            self._adopt(second, doubts, variation)
            if len(unmade) == len(paths) and second.tree != first.tree:
                fix = "add it to `ignore`, or if it is meant as an input, name it in inputs"
                self._warn(f"{some_of(paths)} was hidden from it, which changes what it does; {fix}")
            else:
                self._tell(f"it ran twice, as the checkout has an old {some_of(paths)}; add that to `ignore`")

    def _is_ignored_alone(self, path: str) -> bool:
        """Not as part of a folder such as node_modules, which a checkout is expected to install."""
        is_disposable = self._project.leftovers.is_disposable
        is_file = kind_of(self._store.probe.lstat(join(self._project.layout.root, path))) == FILE
        return is_file and is_disposable(path, False) and not is_disposable(os.path.dirname(path), True)

    def _may_be_input(self, path: str) -> bool:
        """Whether a declared leftover could be meant, such as a vendored object file or a download."""
        if join(self._project.layout.mount, path) not in self._doubts.products:
            return False
        kind = (os.path.dirname(path), os.path.splitext(path)[1])
        makes_its_like = any(
            (os.path.dirname(each), os.path.splitext(each)[1]) == kind for each in self.resolution.written
        )
        is_folder = os.path.isdir(join(self._project.layout.root, path))
        return is_folder or not (makes_its_like and self._project.leftovers.is_disposable(path, False))

    async def show_real_order(self) -> None:
        """make takes a product for up to date if it has the same time as its source."""
        compared = [tuple(map(self._relative, each)) for each in self._doubts.compared]
        if self._doubts.compared_unseen and (tracked := await self._trials.tracked.paths()):
            for used, sources in self._doubts.compared_unseen:
                compared.append((sorted({*self._relative(used)} - tracked), self._relative(sources)))
        if not compared:
            return
        times = self._real_times()
        order = sorted(times, key=times.__getitem__)
        harmless = {path: rank for rank, path in enumerate(self._recall("order"))}
        pairs = [
            (product, source)
            for used, unread in compared
            for product in used
            for source in unread
            if product in times and times[product] < times.get(source, 0)
            if harmless.get(product, len(harmless)) >= harmless.get(source, -1)
        ]
        # Where both are as committed, their order is an accident of checking them out.
        if not pairs or {path for pair in pairs for path in pair} <= await self._trials.tracked.unmodified():
            return
        variation = replace(self._variation, times=in_real_order(times, EPOCH), tool_caches=False)
        second, doubts = await self._run(replace(variation, quiet=True))
        remade = sorted(times.keys() & {*second.written})
        if second.trace and (remade or bool(second.exit_code) != bool(self.resolution.exit_code)):
            self._adopt(second, doubts, variation)
            if remade:
                self._tell(
                    f"it ran twice, as the checkout has an old {some_of(remade)}; add that to `ignore`"
                )
        elif second.tree:
            self._remember("order", order)

    def _real_times(self) -> dict[str, int]:
        """Of the project files that the run found and did not replace."""
        found = self._relative(fact.path for fact in self._trace.facts if fact.aspect == STAT)
        root, written = self._project.layout.root, set(self.resolution.written)
        statuses = {path: self._store.probe.lstat(join(root, path)) for path in found if path not in written}
        return {path: each.st_mtime_ns for path, each in statuses.items() if each and kind_of(each) == FILE}

    def _empty_tool_caches(self) -> None:
        """They were filled by a run that we have thrown away."""
        if self._uses_tool_caches:
            with toolcaches.acquire(self._store, self._project.layout.root, self._target.name) as cache:
                if cache:
                    cache.empty()

    async def forgive_deletions(self) -> None:
        """`rm -f x` stops at finding no x. So serve it, and see whether all that happens is that it goes."""
        tested = self._relative(self._doubts.tested)
        if not tested:
            return
        second = await self._discarded(replace(self._variation, granted=(*self._variation.granted, *tested)))
        if second.trace:
            read = self._relative(fact.path for fact in second.trace.facts if fact.aspect == READ)
            gone = Patterns(paths=second.written)
            forgiven = {path for path in tested if gone.matches(path)} - {*read}
            violations = tuple(each for each in self._trace.violations if each.path not in forgiven)
            self.resolution.trace = replace(self._trace, violations=violations)

    async def name_hidden_files(self) -> None:
        """A program that finds files by listing, as Python does modules, never names the one it missed.

        So run it again with everything served. If that goes better, what it read is the cause.
        """
        if not self.resolution.exit_code or self._trace.violations:
            return
        log = os.fsdecode(self.resolution.log)
        withheld = [path for path in self._relative(self._doubts.withheld) if self._project.is_leftover(path)]
        hidden = [*self._doubts.unlisted, *withheld]
        if self.resolution.reused_tool_caches:  # a run without them is too slow to follow every compile error
            hidden = [path for path in hidden if re.search(rf"\b{re.escape(_stem(path) or path)}\b", log)]
        if not hidden:
            return
        second = await self._discarded(replace(self._variation, record=True))
        if second.trace and second.status != "skipped":
            blamed = tuple(
                violation
                for violation in second.trace.violations
                if not second.exit_code or f"'{_stem(violation.path)}'" in log
            )
            if second.tree and not blamed:
                blamed = tuple(Access(UNDECLARED, folder, "") for folder in withheld)
            self.resolution.trace = replace(self._trace, violations=blamed)

    async def name_updated_files(self) -> None:
        """`>> notes` on a hidden file starts an empty one. A clean checkout has it, if git tracks it."""
        updated = {self._project.relative(path) or "": by for path, by in self._doubts.updated.items()}
        if updated and (tracked := updated.keys() & await self._trials.tracked.paths()):
            found = {Access(UNDECLARED, path, updated[path]) for path in tracked}
            self.resolution.trace = replace(
                self._trace, violations=tuple(sorted({*self._trace.violations, *found}))
            )

    async def _discarded(self, variation: Variation) -> Resolution:
        """A run whose result is only looked at."""
        return (await self._run(replace(variation, quiet=True, streams=None, tool_caches=False)))[0]

    def _adopt(self, second: Resolution, doubts: Doubts, variation: Variation) -> None:
        """Take the second run's result. It holds only while the first would still lead to it."""
        assert second.trace
        if second.tree != self.resolution.tree:
            self._empty_tool_caches()
        facts = {fact[:3]: fact for fact in self._trace.facts if fact.epoch == 0}
        facts |= {fact[:3]: fact for fact in second.trace.facts}
        second.trace = replace(second.trace, facts=tuple(sorted(facts.values())))
        second.started, second.seconds = self.resolution.started, self.resolution.seconds + second.seconds
        second.compared_times = self.resolution.compared_times
        self.resolution, self._doubts, self._variation = second, doubts, variation

    def _tell(self, text: str) -> None:
        if not self._variation.quiet:
            self._trials.events.message(self._target.name, text)

    def _warn(self, text: str) -> None:
        self.resolution.warn(text)
        self.resolution.trace = replace(self._trace, log=self._store.put(BLOB, self.resolution.log))

    def _memo_name(self, topic: str) -> str:
        script = self._target.recipe and join(self._project.layout.mount, self._target.recipe)
        texts = [fact.value for fact in self._trace.facts if (fact.aspect, fact.path) == (READ, script)]
        return f"trials/{hash_of(topic, recipe_id(self._trials.checker.recipes.parts(self._target)), texts)}"

    def _recall(self, topic: str) -> list[str]:
        """What an earlier second run of this recipe found to make no difference."""
        return memo.load(memo.path_of(self._store.root, self._memo_name(topic))) or []

    def _remember(self, topic: str, paths: list[str]) -> None:
        self._store.remember(self._memo_name(topic), paths)


def some_of(paths: Iterable[str]) -> str:
    """The first few for a message, without those that lie in another."""
    among = set(paths)
    inside = Patterns(paths=among)
    return some(sorted(path for path in among if not inside.matches(os.path.dirname(path))))


def _stem(path: str) -> str:
    return os.path.basename(path).partition(".")[0]
