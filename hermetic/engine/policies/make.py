"""Recipe lines of a running make. Each sees the checkout as it stands, but for its own rule's files.

Nothing is declared in advance. A trace lists every file of the project that the line read, and the build
judges those against the makefiles at its end.
"""

import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from hermetic.engine.policies import Policy
from hermetic.engine.resolution import Resolution
from hermetic.graph import Target
from hermetic.probe import Probe
from hermetic.store.folders import Folders
from hermetic.store.traces import Fact, Shallow
from paths import FOLDER, Disk, below, join, kind_of, scratch, stamp
from sandbox import Grants, Layout, Outcome, Pool
from sandbox.rules.products import Products, Step
from sandbox.rules.shown import ABSENT, LIST, OUTSIDE, READ, STAT, Access, Listing, Shown
from sandbox.rules.times import RealTimes
from sandbox.rules.view import Project, RunView

if TYPE_CHECKING:
    from hermetic.engine.coordinator import Coordinator


class _Setting(NamedTuple):
    number: int
    overlay: Mapping[str, Shown]
    is_incidental: Callable[[str], bool]


class _Checkout(Disk):
    """Asks the disk each time, since make and its unsandboxed recipes write there while the build goes on."""

    def __init__(self, layout: Layout, probe: Probe) -> None:
        self._layout = layout
        self._probe = probe
        self.unlisted: Callable[[str], bool] = lambda path: False

    def _is_in_project(self, path: str) -> bool:
        return any(below(path, folder) is not None for folder in self._layout.checkouts)

    def lstat(self, path: str) -> os.stat_result | None:
        if path in self._probe.statuses and self._is_in_project(path):
            before, now = self._probe.statuses[path], super().lstat(path)
            if _version(before) != _version(now):
                self._probe.forget([path])
                self._probe.steady = False
        return self._probe.lstat(path)

    def entries(self, folder: str) -> dict[str, str]:
        if not self._is_in_project(folder):
            return self._probe.entries(folder)
        if self._probe.listings.get(folder) not in (None, super().entries(folder)):
            self._probe.forget([folder])
            self._probe.steady = False
        found = self._probe.entries(folder).items()
        return {name: kind for name, kind in found if not self.unlisted(join(folder, name))}


def _version(status: os.stat_result | None) -> object:
    return FOLDER if kind_of(status) == FOLDER else status and stamp(status)


def real_name(stored: str) -> str:
    """The path in the project of a path in a line's tree."""
    return re.sub(r"(^|/)@([^/]+)@\Z", r"\1\2", stored)


class MakePolicy(Policy):
    def __init__(self, folders: Folders, pool: Pool, changes: Sequence[str]) -> None:
        """`changes` grows by each path that the build changes on disk."""
        self._folders = folders
        self._pool = pool
        self._changes = changes
        self._settings: dict[str, _Setting] = {}
        self._disk = _Checkout(pool.layout, folders.store.probe)
        self.left_by_failure: dict[str, str] = {}  # trees; make may be ignoring the failure
        self.lost_writes: dict[str, list[str]] = {}
        pool.share(products := Products({}, (), ()))
        self.project = Project(pool.layout, self._disk, products)

    def admit(self, name: str, overlay: Mapping[str, Shown], is_incidental: Callable[[str], bool]) -> None:
        """The line sees `overlay` in place of the disk.

        `is_incidental` tells the outputs of unrelated rules. Whether one is there yet depends on timing, so
        it does not count in a folder's listing.
        """
        number = self._settings[name].number if name in self._settings else len(self._settings)
        self._settings[name] = _Setting(number, overlay, is_incidental)
        self._pool.publish(number, overlay)

    def rewind(self, name: str, files: Mapping[str, Shown]) -> None:
        """Show the line these files in place of the disk's, which have changed since it ran."""
        number, overlay, _ = self._settings[name]
        self._pool.publish(number, {**files, **overlay})

    def grants(self, target: Target, undeclared_deps: tuple[str, ...] = (), record: bool = False) -> Grants:
        number, _, self._disk.unlisted = self._settings[target.name]  # a check lists straight after this call
        # A phony rule may leave it to `cp -u`, or to another build tool, to tell what is out of date.
        times: Mapping[str, int] = {} if target.cache else RealTimes(self.project.layout.root)
        return Grants(record=True, step=Step(number, 1 << number), times=times)

    def hides(self, kind: str) -> bool:
        return kind == OUTSIDE

    def reported(self, trace: Shallow) -> Iterable[Access]:
        return [access for access in trace.violations if access.kind == OUTSIDE]

    def violations(self, target: Target, outcome: Outcome, out: str) -> Iterable[Access]:
        self.lost_writes[target.name] = self._lost(target, outcome.writes)
        if outcome.status:  # the last chance to see `out`
            self.collect(target, out)
            self.left_by_failure[target.name] = self._folders.ingest(out)
        return outcome.violations

    def collect(self, target: Target, out: str) -> None:
        """Store x.c as @x.c@. The store lies in the project, where `$(shell find . -name '*.c')` looks."""
        for path, status in list(scratch.walk(out)):
            if kind_of(status) != FOLDER:
                folder, name = os.path.split(f"{out}/{path}")
                os.rename(f"{folder}/{name}", f"{folder}/@{name}@")

    def _lost(self, target: Target, writes: list[str]) -> list[str]:
        """The writes that were meant to last and do not: in .git, or in a folder that the line names."""
        words = re.findall(r"""[^\s"';&|<>=]+""", target.command[-1])
        named = {
            os.path.normpath(os.path.join(self.project.layout.mount, target.cwd, word)) for word in words
        }
        lost = []
        for path in writes:
            if self.project.relative(path) is not None:
                is_lost = "/.git/" in path and not path.endswith("/index")  # git refreshes that as it reads
            else:
                is_temporary = os.path.dirname(path) in ("/tmp", "/var/tmp")
                is_lost = not is_temporary and any(
                    below(path, each) is not None for each in named - {"/", "/tmp"}
                )
            lost += [path] if is_lost else []
        return lost

    async def resolve(self, target: Target, coordinator: "Coordinator") -> Resolution:
        began = len(self._changes)

        async def run(target: Target) -> Resolution:
            result = await coordinator.runner.run(target)
            result.cacheable &= not self.lost_writes.get(target.name)  # so that it is named every time
            if result.trace and result.tree:
                facts = self._lasting_facts(target, result.trace, set(result.written), began)
                # All of its writes, since those that are not in the tree are what it removed.
                result.trace = replace(result.trace, facts=facts, writes=tuple(sorted(result.written)))
            return result

        return await coordinator.obtain(target, run)

    def _lasting_facts(
        self, target: Target, trace: Shallow, written: set[str], began: int
    ) -> tuple[Fact, ...]:
        """Restate what the run saw so that it holds in a clean checkout and in a built one alike."""
        tree = {
            real_name(path): entry for path, entry in (self._folders.store.tree(trace.output) or {}).items()
        }
        read = {fact.path for fact in trace.facts if fact.aspect == READ}
        facts = set()
        for fact in trace.facts:
            path = self.project.relative(fact.path)
            if path is not None and fact.aspect == LIST:
                facts.add(self._without_incidentals(target, fact, began))
            elif fact.aspect != STAT or fact.path in read or not (path in tree or path in written):
                facts.add(fact)
            elif fact.value == ABSENT.fact:
                # A folder that it made might as well have been there, empty.
                made_folder = path in tree and tree[path].kind == FOLDER
                facts.add(fact._replace(aspect=LIST, value=Listing({}).fact) if made_folder else fact)
            # What remains was there already, and the run replaced it without reading it.
        return tuple(sorted(facts))

    def _without_incidentals(self, target: Target, fact: Fact, began: int) -> Fact:
        """Only if the run saw the folder as it is now, less some of what has been placed since."""
        view = RunView(self.project, self.grants(target))
        lasting = view.listing(fact.path).fact
        placed = [path for path in self._changes[began:] if os.path.dirname(path) == fact.path]
        for count in range(len(placed) + 1):
            self._disk.unlisted = set(placed[count:]).__contains__
            if view.listing(fact.path).fact == fact.value:
                return fact._replace(value=lasting)
        return fact
