"""What one run is shown of the project, of /tmp and of its dependencies."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import takewhile

from paths import FILE, FOLDER, LINK, Disk, Patterns, below, is_wild, join, kind_of, withheld_by
from sandbox.rules.built import Built, Outputs, OutputsOnDisk, Placed
from sandbox.rules.git import GIT, linked_folder
from sandbox.rules.host import HostView
from sandbox.rules.layout import CALL, DEPS, Layout
from sandbox.rules.leftovers import Age, Leftovers
from sandbox.rules.products import InPlaceGrant, Products
from sandbox.rules.shown import (
    A_FOLDER,
    ABSENT,
    FIXED_ABSENT,
    FIXED_FOLDER,
    UNDECLARED,
    Listing,
    Shown,
    as_on_disk,
)

_compiled = lru_cache(maxsize=64)(Patterns)  # the runs of a `foreach` share their patterns
_SILENTLY_HIDDEN = Shown(None, silently_hidden=True)
_MILLISECOND, _SECOND, _DAY = 10**6, 10**9, 86_400 * 10**9
_MOUNT_POINTS = ("/tmp", "/var", "/var/tmp", "/hermetic", DEPS)
_LONGEST_ANSWER = 256 << 20  # bash reads no more of a script than its size


@dataclass(frozen=True)
class Grants:
    """What one run may see of the project."""

    patterns: tuple[str, ...] = ()
    paths: tuple[str, ...] = ()
    record: bool = False  # serve undeclared files too
    in_place: InPlaceGrant | None = None  # set for a run that writes in place: it is served every source
    hidden: tuple[str, ...] = ()  # patterns; what the checkout holds there is absent, even if declared
    # The times of project files in nanoseconds, in place of the fixed time. No fact records them.
    times: Mapping[str, int | None] = field(default_factory=dict)  # by path relative to the root
    default_time: int | None = None  # for the files that `times` does not name
    # Sandbox paths that the run is not to find, although its facts say that they exist.
    absent: frozenset[str] = frozenset()
    built: tuple[Placed, ...] = ()  # the targets among its inputs


class ProjectView:
    """What the views of all runs have in common."""

    def __init__(self, layout: Layout, disk: Disk, products: Products | None = None) -> None:
        self.layout = layout
        self.disk = disk
        self.products = products
        self.host = HostView(layout, disk)
        store = below(layout.store, layout.root)
        self.ignored = Patterns(layout.ignore, [store] if store else [])
        self.ways_in = Patterns(paths=[layout.mount[1:]])
        self.leftovers = Leftovers(layout.root, disk)
        self.outputs_in: Callable[[str], Outputs] = OutputsOnDisk

    def is_leftover(self, path: str) -> bool:
        """Whether a file or folder of the checkout is plainly a build's product: compiled, or disposable."""
        status = self.disk.lstat(join(self.layout.root, path))
        if kind_of(status) == FOLDER:
            return self.leftovers.is_disposable(path, is_folder=True)
        executable = status is not None and kind_of(status) == FILE and bool(status.st_mode & 0o100)
        return status is not None and self.leftovers.age(path, executable) != Age.SOURCE

    def relative(self, path: str) -> str | None:
        """A sandbox path relative to the root, or None if it is not in the project."""
        return below(path, self.layout.mount)


@lru_cache(maxsize=64)
def _naming_git(patterns: tuple[str, ...]) -> Patterns:
    """Those of the patterns that name a .git exactly, with no wildcard before it."""
    parts = ((pattern, *f"/{pattern.removeprefix('!')}/".partition(f"/{GIT}/")) for pattern in patterns)
    return Patterns(pattern for pattern, before, found, _ in parts if found and not is_wild(before))


class RunView:
    """The View of one run. An undeclared folder can be passed through but is not listed.

    It is not hidden, because a file in it may be granted later (see `sandbox.launcher.overlay`), and a
    report should name the whole path. Only a disposable folder is hidden outright.
    """

    def __init__(self, project: ProjectView, grants: Grants) -> None:
        self.project = project
        self.grants = grants
        self._disk = project.disk
        self._root = project.layout.root
        self._declared = _compiled(grants.patterns)
        self._granted = Patterns(paths=grants.paths)
        self._hidden = _compiled(grants.hidden) if grants.hidden else None
        self._built = Built(grants.built, project.outputs_in) if grants.built else None
        self._deps: dict[str, str] = {}
        self._serves_all = grants.record or grants.in_place is not None

    def grant(self, paths: Iterable[str]) -> None:
        for path in paths:
            self._granted.add(path)

    def attach(self, name: str, folder: str) -> None:
        self._deps[name] = folder

    def _declares(self, path: str) -> bool:
        return self._granted.matches(path) or self._declared.matches(path)

    def _is_absent(self, path: str) -> bool:
        if self._built and (self._built.hides(path) or self._is_replaced(os.path.dirname(path))):
            return True
        return self.project.ignored.matches(path) or bool(self._hidden and self._hidden.matches(path))

    def _is_built(self, path: str) -> bool:
        return self._built is not None and self._built.look(path) is not None

    def _is_replaced(self, folder: str) -> bool:
        """Whether a built folder, this or one above it, stands where the checkout has no real folder.

        The checkout may have a link there, which must not be followed.
        """
        while folder and self._is_built(folder):
            if kind_of(self._disk.lstat(join(self._root, folder))) != FOLDER:
                return True
            folder = os.path.dirname(folder)
        return False

    def _product(self, path: str) -> Shown | None:
        products, grant = self.project.products, self.grants.in_place
        return products.look(path, grant, self.grants.record) if products and grant else None

    def look(self, path: str) -> Shown:
        relative = self.project.relative(path)
        if relative is None:
            return self._look_outside(path)
        if path == self.project.layout.mount:
            return FIXED_FOLDER
        if self._built and (built := self._built.look(relative)):
            return built
        if self._is_in_git(relative):
            return self._look_in_git(relative)
        if product := self._product(relative):
            return product
        if self._is_absent(relative):
            return ABSENT
        real = join(self._root, relative)
        status = self._disk.lstat(real)
        kind = kind_of(status)
        if kind is None:
            return ABSENT
        if kind == FOLDER:
            disposable = not self._serves_all and self.project.leftovers.is_disposable(relative, True)
            return _SILENTLY_HIDDEN if disposable and not self._holds(relative) else A_FOLDER
        verdict = None if self._declares(relative) else UNDECLARED
        if verdict and not self._serves_all:
            return Shown(None, verdict)
        shown = as_on_disk(self._disk, real, status, verdict)
        # A copy that lands in the project must be as private as its source. Other results ignore the umask.
        if self.grants.in_place and kind == FILE and status and (bits := withheld_by(status.st_mode)):
            shown = shown._replace(withheld=bits)
        return self._with_time(relative, shown)

    def _with_time(self, path: str, shown: Shown) -> Shown:
        age = self.project.leftovers.age(path, shown.executable) if shown.kind == FILE else Age.SOURCE
        given = self.grants.times.get(path, self.grants.default_time)
        if given is None:
            return shown._replace(mtime_ns=shown.mtime_ns - age * _DAY, age=age) if age else shown
        # It must still look newer than a tool cache, so it stays within the given second.
        return shown._replace(mtime_ns=given - min(age * _MILLISECOND, given % _SECOND), age=age)

    def _is_in_git(self, path: str) -> bool:
        """Whether it is, or is in, a .git that nothing else hides."""
        if GIT not in path:
            return False
        folder, found, _ = f"/{path}/".partition(f"/{GIT}/")
        in_store = below(join(self._root, path), self.project.layout.store) is not None
        return bool(found) and not in_store and not (folder and self._is_absent(folder[1:]))

    def _look_in_git(self, path: str) -> Shown:
        real, layout = join(self._root, path), self.project.layout
        if self.grants.in_place is None and not _naming_git(self.grants.patterns).may_hold(path):
            return _SILENTLY_HIDDEN if os.path.lexists(real) else ABSENT
        shown = as_on_disk(self._disk, real, self._disk.lstat(real))
        leads_out = path == GIT and layout.mount != layout.root and layout.repository
        if leads_out and not linked_folder(self._root).startswith("/"):  # from /workspace it would go astray
            return Shown(LINK, target=layout.repository[0])
        return shown

    def _look_outside(self, path: str) -> Shown:
        if path in _MOUNT_POINTS or self.project.ways_in.may_hold(path[1:]):
            return FIXED_FOLDER
        if path == CALL:
            return Shown(FILE, size=_LONGEST_ANSWER, observed=False)
        if real := self._in_dependency(path):  # the edge to its tree says all that there is to observe
            return as_on_disk(self._disk, real, self._disk.lstat(real))._replace(observed=False, real=real)
        return self.project.host.look(path) if self._is_host(path) else FIXED_ABSENT

    def _is_host(self, path: str) -> bool:
        """Whether the host shows through at this path, which is outside the project."""
        if path.startswith("/tmp/"):
            return path.split("/")[2] in self.project.layout.shared_tmp
        return path not in _MOUNT_POINTS and not path.startswith("/hermetic/")

    def _in_dependency(self, path: str) -> str | None:
        name, _, inner = (below(path, DEPS) or "").partition("/")
        return join(self._deps[name], inner) if name in self._deps else None

    def listing(self, folder: str) -> Listing:
        relative = self.project.relative(folder)
        if relative is None:
            if self._is_host(folder):
                return self.project.host.listing(folder)
            real = self._in_dependency(folder)
            return Listing(self._disk.entries(real) if real else {}, observed=False)
        entries, hidden = {}, []
        built = self._built.entries(relative) if self._built else {}
        on_disk = {} if self._is_replaced(relative) else self._disk.entries(join(self._root, relative))
        for name, kind in on_disk.items():
            path = join(relative, name)
            if name in built:
                continue
            if self._is_in_git(path):
                # A run in place names no .git, so one that walks the project should not walk into it.
                if (self.grants.in_place is None or name != GIT) and (found := self._look_in_git(path).kind):
                    entries[name] = found
            elif self._is_absent(path):
                continue
            elif self._serves_all or (self._holds(path) if kind == FOLDER else self._declares(path)):
                entries[name] = kind
            else:
                hidden.append(name)
        if self.project.products and not self._is_in_git(relative):
            for name in entries.keys() | self.project.products.names(relative):
                if product := self._product(join(relative, name)):
                    entries.pop(name, None)
                    if product.kind and not product.verdict:
                        entries[name] = product.kind
        return Listing(entries | built, tuple(hidden))

    def holds(self, folder: str) -> bool:
        relative = self.project.relative(folder)
        if not relative or self.grants.in_place is not None:
            return True
        return self._is_in_git(relative) or self._is_built(relative) or self._holds(relative)

    def leads_to_grant(self, path: str) -> bool:
        """Whether it is, holds or lies in a path that was granted by name, or that an input has built."""
        relative = self.project.relative(path) or ""
        return self._granted.may_hold(relative) or self._is_built(relative)

    def is_unnamed_leftover(self, path: str) -> bool:
        """Whether it is a leftover that no input names: at most, a wildcard or a folder covers it."""
        relative = self.project.relative(path)
        if not relative or not self.project.is_leftover(relative) or self.leads_to_grant(path):
            return False
        for pattern in self.grants.patterns:
            named = "/".join(takewhile(lambda name: not is_wild(name), os.path.normpath(pattern).split("/")))
            inside_named = below(relative, named) and named and self.project.is_leftover(named)
            if inside_named or below(named, relative) is not None:
                return False
        return True

    def _holds(self, folder: str) -> bool:
        return self._declares(folder) or any(
            not self._is_absent(path)
            for wanted in (self._granted, self._declared)
            if wanted.may_hold(folder)
            for path, _ in self._disk.find(self._root, wanted, self.project.ignored, folder)
        )
