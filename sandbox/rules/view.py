"""What one run is shown of the project, of /tmp and of its dependencies."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache

from sandbox.rules.disk import FILE, FOLDER, Disk, below, join, kind_of
from sandbox.rules.host import HostView
from sandbox.rules.layout import CALL, DEPS, Layout
from sandbox.rules.patterns import Patterns
from sandbox.rules.products import Products, Step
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
_MOUNT_POINTS = ("/tmp", "/var", "/var/tmp", "/hermetic", DEPS)
_LONGEST_ANSWER = 256 << 20  # bash reads no more of a script than its size


@dataclass(frozen=True)
class Grants:
    patterns: tuple[str, ...] = ()
    paths: tuple[str, ...] = ()
    record: bool = False  # serve undeclared files too
    step: Step | None = None  # set for a step that writes in place: it is served every source
    hidden: tuple[str, ...] = ()  # patterns; what the checkout holds there is absent, even if declared
    # The times of project files in nanoseconds, in place of the fixed time. No fact records them.
    times: Mapping[str, int | None] = field(default_factory=dict)  # by path relative to the root
    default_time: int | None = None  # for the files that `times` does not name


class Project:
    """What the views of all runs have in common."""

    def __init__(self, layout: Layout, disk: Disk, products: Products | None = None) -> None:
        self.layout = layout
        self.disk = disk
        self.products = products
        self.host = HostView(layout, disk)
        store = below(layout.store, layout.root)
        self.ignored = Patterns(layout.ignore, [store] if store else [])
        self.mounts = layout.mounts
        self.ways_in = Patterns(paths=(mount[1:] for mount in self.mounts))

    def relative(self, path: str) -> str | None:
        """A sandbox path relative to the root, or None if it is not in the project."""
        for mount in self.mounts:
            if below(path, mount) is not None:
                return below(path, self.layout.mount)
        return None


class RunView:
    """An undeclared folder can be passed through but is not listed.

    The overlay above remembers a miss, so hiding the folder would hide a file in it that is granted
    later; and a report should name the whole path.
    """

    def __init__(self, project: Project, grants: Grants) -> None:
        self._project = project
        self._disk = project.disk
        self._grants = grants
        self._declared = _compiled(grants.patterns)
        self._granted = Patterns(paths=grants.paths)
        self._hidden = _compiled(grants.hidden) if grants.hidden else None
        self._deps: dict[str, str] = {}
        self._serves_all = grants.record or grants.step is not None

    def grant(self, paths: Iterable[str]) -> None:
        for path in paths:
            self._granted.add(path)

    def attach(self, name: str, folder: str) -> None:
        self._deps[name] = folder

    def _declares(self, path: str) -> bool:
        return self._granted.matches(path) or self._declared.matches(path)

    def _is_absent(self, path: str) -> bool:
        return self._project.ignored.matches(path) or bool(self._hidden and self._hidden.matches(path))

    def _product(self, path: str) -> Shown | None:
        products, step = self._project.products, self._grants.step
        return products.look(path, step, self._grants.record) if products and step else None

    def look(self, path: str) -> Shown:
        relative = self._project.relative(path)
        if relative is None:
            return self._look_outside(path)
        if path in self._project.mounts:
            return FIXED_FOLDER
        if product := self._product(relative):
            return product
        if self._is_absent(relative):
            return ABSENT
        real = join(self._project.layout.root, relative)
        status = self._disk.lstat(real)
        kind = kind_of(status)
        if kind is None or kind == FOLDER:
            return A_FOLDER if kind else ABSENT
        verdict = None if self._declares(relative) else UNDECLARED
        if verdict and not self._serves_all:
            return Shown(None, verdict)
        shown = as_on_disk(self._disk, real, status, verdict)
        time = self._grants.times.get(relative, self._grants.default_time)
        return shown if time is None else shown._replace(mtime_ns=time)

    def _look_outside(self, path: str) -> Shown:
        if path in _MOUNT_POINTS or self._project.ways_in.may_hold(path[1:]):
            return FIXED_FOLDER
        if path == CALL:
            return Shown(FILE, size=_LONGEST_ANSWER, observed=False)
        if real := self._in_dependency(path):  # the edge to its tree says all that there is to observe
            return as_on_disk(self._disk, real, self._disk.lstat(real))._replace(observed=False, real=real)
        return self._project.host.look(path) if self._is_host(path) else FIXED_ABSENT

    def _is_host(self, path: str) -> bool:
        """Whether the host shows through at this path of the run's own temporary folders."""
        if path.startswith("/tmp/"):
            return path.split("/")[2] in self._project.layout.shared_tmp
        return path.startswith("/var/tmp/")

    def _in_dependency(self, path: str) -> str | None:
        name, _, inner = (below(path, DEPS) or "").partition("/")
        return join(self._deps[name], inner) if name in self._deps else None

    def listing(self, folder: str) -> Listing:
        relative = self._project.relative(folder)
        if relative is None:
            if self._is_host(folder):
                return self._project.host.listing(folder)
            real = self._in_dependency(folder)
            return Listing(self._disk.entries(real) if real else {}, observed=False)
        entries, hid_files = {}, False
        for name, kind in self._disk.entries(join(self._project.layout.root, relative)).items():
            path = join(relative, name)
            if self._is_absent(path):
                continue
            if self._serves_all or (self._holds(path) if kind == FOLDER else self._declares(path)):
                entries[name] = kind
            else:
                hid_files = True
        if self._project.products:
            for name in entries.keys() | self._project.products.names(relative):
                if product := self._product(join(relative, name)):
                    entries.pop(name, None)
                    if product.kind and not product.verdict:
                        entries[name] = product.kind
        return Listing(entries, hid_files)

    def holds(self, folder: str) -> bool:
        relative = self._project.relative(folder)
        return not relative or self._grants.step is not None or self._holds(relative)

    def _holds(self, folder: str) -> bool:
        root, ignored = self._project.layout.root, self._project.ignored
        return self._declares(folder) or any(
            not self._is_absent(path)
            for wanted in (self._granted, self._declared)
            if wanted.may_hold(folder)
            for path, _ in self._disk.find(root, wanted, ignored, folder)
        )
