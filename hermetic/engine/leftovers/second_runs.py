"""Runs a recipe again when the file server has noted that a leftover may have affected it."""

import os
import re
from collections.abc import Iterable
from dataclasses import replace

from hermetic.engine.caching.check import Checker
from hermetic.engine.interfaces import Events
from hermetic.engine.leftovers.file_order import in_real_order
from hermetic.engine.leftovers.tracked import Tracked
from hermetic.engine.recipe import hash_of, recipe_id
from hermetic.engine.resolution import Resolution
from hermetic.engine.settings import RunOnce, RunSettings
from hermetic.report import some
from hermetic.store import memo, toolcaches
from hermetic.store.objects import BLOB
from hermetic.store.traces import Shallow
from paths import FILE, Patterns, join, kind_of
from sandbox.rules.observations import CheckoutUse
from sandbox.rules.shown import EPOCH, READ, STAT, UNDECLARED, Access

MEMOS = "trials"  # the folder of the store that holds what second runs have shown; released stores name it so
_RULES = 2  # raise it when less may be remembered, so that what an older version noted is not used


class SecondRuns:
    """The further runs of one target. `resolution` is the result that stands so far."""

    def __init__(
        self,
        checker: Checker,
        events: Events,
        tracked: Tracked,
        run: RunOnce,
        settings: RunSettings,
        resolution: Resolution,
        checkout_use: CheckoutUse,
    ) -> None:
        self.resolution = resolution
        self._checker = checker
        self._events = events
        self._tracked = tracked
        self._run = run
        self._settings = settings
        self._checkout_use = checkout_use
        self._target = resolution.target
        self._uses_tool_caches = bool(self._target.tool_caches) and settings.tool_caches
        self._store = checker.store
        self._project = checker.project

    async def settle(self) -> Resolution:
        """Make the runs that are called for, and return the result that stands."""
        target, settings = self._target, self._settings
        if target.timeout and self.resolution.seconds >= target.timeout:
            return self.resolution
        if not target.network:  # what it did there may have had effects
            if settings.repeatable and not settings.streams:  # or a user at a terminal has seen it run
                await self._hide_leftovers()
                await self._show_real_order()
            await self._forgive_deletions()
            await self._name_hidden_files()
        await self._name_updated_files()
        return self.resolution

    @property
    def _trace(self) -> Shallow:
        assert self.resolution.trace
        return self.resolution.trace

    def _relative(self, paths: Iterable[str]) -> list[str]:
        return sorted(filter(None, map(self._project.relative, paths)))

    async def _hide_leftovers(self) -> None:
        """Run it without the leftovers that it used: `cp -r src dist` must not depend on an old dist."""
        paths = self._relative(self._checkout_use.folders | self._checkout_use.products)
        tracked = await self._tracked.paths() if paths else set()
        if self.resolution.tree:  # what git tracks is in a clean checkout too
            paths = [path for path in paths if path not in tracked]
        if not paths or (self.resolution.tree and {*paths} <= {*self._recall("leftovers")}):
            return
        first, inside = self.resolution, Patterns(paths=paths)
        absent = frozenset(join(self._project.layout.mount, path) for path in paths)
        settings = replace(self._settings, absent=absent, tool_caches=False)
        second, checkout_use = await self._run(replace(settings, quiet=True))
        used = {each.path for each in self._trace.violations if inside.matches(each.path)} - {*second.written}
        if not all(map(self._project.is_leftover, used)) or not (second.tree or second.exit_code):
            return  # the violations say what is wrong
        if not second.tree:
            if first.tree and (
                undeclared := set(self._relative(self._checkout_use.folders)).intersection(paths)
            ):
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
            if files := [path for path in paths if self._is_file(path)]:  # another version may matter
                fix = "add that to `ignore`, or name it in inputs"
                self._tell(f"it ran twice, to see whether {some_of(files)} is an old product; {fix}")
            else:
                self._remember("leftovers", paths)
        elif kept := [path for path in unmade if path in tracked or self._may_be_input(path)]:
            if first.tree not in (None, second.tree):
                fix = "add it to `ignore`, or name it in inputs"
                self._warn(f"its output depends on {some_of(kept)}, which looks like an old product; {fix}")
        else:
            self._adopt(second, checkout_use, settings)
            if len(unmade) == len(paths) and second.tree != first.tree:
                fix = "add it to `ignore`, or if it is meant as an input, name it in inputs"
                self._warn(f"{some_of(paths)} was hidden from it, which changes what it does; {fix}")
            else:
                self._tell(f"it ran twice, as the checkout has an old {some_of(paths)}; add that to `ignore`")

    def _is_ignored_alone(self, path: str) -> bool:
        """Whether git ignores the file by itself, and not with a folder such as node_modules."""
        is_disposable = self._project.leftovers.is_disposable
        in_ignored_folder = is_disposable(os.path.dirname(path), True)
        return self._is_file(path) and is_disposable(path, False) and not in_ignored_folder

    def _is_file(self, path: str) -> bool:
        return kind_of(self._store.probe.lstat(join(self._project.layout.root, path))) == FILE

    def _may_be_input(self, path: str) -> bool:
        """Whether a declared leftover could be meant, such as a vendored object file or a download."""
        if join(self._project.layout.mount, path) not in self._checkout_use.products:
            return False
        kind = (os.path.dirname(path), os.path.splitext(path)[1])
        makes_its_like = any(
            (os.path.dirname(each), os.path.splitext(each)[1]) == kind for each in self.resolution.written
        )
        is_folder = os.path.isdir(join(self._project.layout.root, path))
        return is_folder or not (makes_its_like and self._project.leftovers.is_disposable(path, False))

    async def _show_real_order(self) -> None:
        """Run it with the files in their real order, as make keeps what is as old as its source."""
        compared = [tuple(map(self._relative, each)) for each in self._checkout_use.compared]
        if self._checkout_use.compared_unseen and (tracked := await self._tracked.paths()):
            for used, sources in self._checkout_use.compared_unseen:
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
        if not pairs or {path for pair in pairs for path in pair} <= await self._tracked.unmodified():
            return
        settings = replace(self._settings, times=in_real_order(times, EPOCH), tool_caches=False)
        second, checkout_use = await self._run(replace(settings, quiet=True))
        remade = sorted(times.keys() & {*second.written})
        if second.trace and (remade or bool(second.exit_code) != bool(self.resolution.exit_code)):
            self._adopt(second, checkout_use, settings)
            if remade:
                self._tell(
                    f"it ran twice, as the checkout has an old {some_of(remade)}; add that to `ignore`"
                )
        elif second.tree:
            self._remember("order", order)

    def _real_times(self) -> dict[str, int]:
        """The times of the project files that the run found and did not replace."""
        found = self._relative(fact.path for fact in self._trace.facts if fact.aspect == STAT)
        root, written = self._project.layout.root, set(self.resolution.written)
        statuses = {path: self._store.probe.lstat(join(root, path)) for path in found if path not in written}
        return {path: each.st_mtime_ns for path, each in statuses.items() if each and kind_of(each) == FILE}

    def _empty_tool_caches(self) -> None:
        """Empty the tool caches, which were filled by a run that we have thrown away."""
        if self._uses_tool_caches:
            with toolcaches.acquire(self._store, self._project.layout.root, self._target.name) as cache:
                if cache:
                    cache.empty()

    async def _forgive_deletions(self) -> None:
        """Drop the violations for files that the recipe only meant to delete.

        `rm -f x` stops at finding no x. So serve it, and see whether all that happens is that it goes.
        """
        tested = self._relative(self._checkout_use.tested)
        if not tested:
            return
        second = await self._discarded(replace(self._settings, granted=(*self._settings.granted, *tested)))
        if second.trace:
            read = self._relative(fact.path for fact in second.trace.facts if fact.aspect == READ)
            gone = Patterns(paths=second.written)
            forgiven = {path for path in tested if gone.matches(path)} - {*read}
            violations = tuple(each for each in self._trace.violations if each.path not in forgiven)
            self.resolution.trace = replace(self._trace, violations=violations)

    async def _name_hidden_files(self) -> None:
        """Find which hidden files made the recipe fail, when no violation names them.

        A program that finds files by listing, as Python does modules, never names the one it missed.
        So run it again with everything served. If that goes better, what it read is the cause.
        """
        if not self.resolution.exit_code or self._trace.violations:
            return
        log = os.fsdecode(self.resolution.log)
        not_found = [
            path
            for path in self._relative(self._checkout_use.silently_hidden)
            if self._project.is_leftover(path)
        ]
        hidden = [*self._checkout_use.unlisted, *not_found]
        if self.resolution.reused_tool_caches:  # a run without them is too slow to follow every compile error
            hidden = [path for path in hidden if re.search(rf"\b{re.escape(_stem(path) or path)}\b", log)]
        if not hidden:
            return
        second = await self._discarded(replace(self._settings, record=True))
        if second.trace and second.status != "skipped":
            blamed = tuple(
                violation
                for violation in second.trace.violations
                if not second.exit_code or f"'{_stem(violation.path)}'" in log
            )
            if second.tree and not blamed:
                blamed = tuple(Access(UNDECLARED, folder, "") for folder in not_found)
            self.resolution.trace = replace(self._trace, violations=blamed)

    async def _name_updated_files(self) -> None:
        """Report the hidden files that it added to and git tracks: `>> notes` started an empty one."""
        updated = {self._project.relative(path) or "": by for path, by in self._checkout_use.updated.items()}
        if updated and (tracked := updated.keys() & await self._tracked.paths()):
            found = {Access(UNDECLARED, path, updated[path]) for path in tracked}
            self.resolution.trace = replace(
                self._trace, violations=tuple(sorted({*self._trace.violations, *found}))
            )

    async def _discarded(self, settings: RunSettings) -> Resolution:
        """A run whose result is only looked at."""
        return (await self._run(replace(settings, quiet=True, streams=None, tool_caches=False)))[0]

    def _adopt(self, second: Resolution, checkout_use: CheckoutUse, settings: RunSettings) -> None:
        """Take the second run's result. It holds only while the first would still lead to it."""
        assert second.trace
        if second.tree != self.resolution.tree:
            self._empty_tool_caches()
        facts = {fact[:3]: fact for fact in self._trace.facts if fact.epoch == 0}
        facts |= {fact[:3]: fact for fact in second.trace.facts}
        second.trace = replace(second.trace, facts=tuple(sorted(facts.values())))
        second.started, second.seconds = self.resolution.started, self.resolution.seconds + second.seconds
        second.compared_times = self.resolution.compared_times
        self.resolution, self._checkout_use, self._settings = second, checkout_use, settings

    def _tell(self, text: str) -> None:
        if not self._settings.quiet:
            self._events.message(self._target.name, text)

    def _warn(self, text: str) -> None:
        self.resolution.warn(text)
        self.resolution.trace = replace(self._trace, log=self._store.put(BLOB, self.resolution.log))

    def _memo_name(self, topic: str) -> str:
        script = self._target.recipe and join(self._project.layout.mount, self._target.recipe)
        texts = [fact.value for fact in self._trace.facts if (fact.aspect, fact.path) == (READ, script)]
        return (
            f"{MEMOS}/{hash_of(topic, recipe_id(self._checker.recipes.parts(self._target)), texts, _RULES)}"
        )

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
