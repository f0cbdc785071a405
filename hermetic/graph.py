"""The graph of sealed targets, which a front end produces and the engine builds."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from enum import Enum
from typing import TYPE_CHECKING, NamedTuple

from hermetic import limits
from hermetic.errors import FileError, UsageError, did_you_mean

if TYPE_CHECKING:
    from hermetic.report import Violation
    from hermetic.store.traces import Shallow
    from sandbox.rules.view import ProjectView

OUT_FOLDER = "hermetic-out"


@dataclass(frozen=True, slots=True)
class InPlace:
    """Says that a target writes at real paths in the project, and not in $HERMETIC_OUT.

    Such a target declares no inputs and no dependencies, and sees every source. Its tree holds all that
    it wrote. Paths are normalised and relative to the graph's root.
    """

    folder: str  # the one that it owns, which starts empty but for `files`
    files: Mapping[str, bytes] = field(default_factory=dict)


class Blocked(Enum):
    """What becomes of a target that cannot run."""

    SKIPPED = "skipped"  # the build can still succeed
    FAILED = "failed"


class Obstacle(NamedTuple):
    """Why a target cannot run, as its front end already knows."""

    result: Blocked
    reason: str


class InputTarget(NamedTuple):
    """A target among another's inputs."""

    name: str
    base: str  # its manifest's folder, from which its outputs lie in the workspace
    outputs: tuple[str, ...]  # its own patterns, which hide the checkout's old copies
    is_dep: bool  # it is named in `deps` too


@dataclass(frozen=True, slots=True)
class Target:
    """One command with all that is declared of it, or a name for other targets."""

    name: str
    file: str  # absolute; with `line`, where the target is defined
    line: int
    # With no command nothing runs: a `union` holds its dependencies' trees, and any other is an alias.
    command: tuple[str, ...] = ()
    union: bool = False
    recipe: str | None = None  # the workspace file that `command` starts; always granted
    cwd: str = ""  # relative to the root
    inputs: tuple[str, ...] = ()  # patterns relative to the root
    implicit_inputs: tuple[str, ...] = ()  # plain paths, granted but never reported as unused
    deps: tuple[str, ...] = ()  # all that is built first, `input_targets` included
    input_targets: tuple[InputTarget, ...] = ()
    item: str | None = None  # the `foreach` match; always granted
    group: str | None = None  # the `foreach` target that this run belongs to
    module: str = ""  # `Module.folder` of the manifest that defines it
    env: Mapping[str, str] = field(default_factory=dict)
    pass_env: tuple[str, ...] = ()
    config: Mapping[str, str] = field(default_factory=dict)  # all that `config-get` answers, -c included
    cache: bool = True
    timeout: float | None = None
    network: bool = False
    sha256: Mapping[str, str] = field(default_factory=dict)
    lock: Mapping[str, str] = field(default_factory=dict)  # each file that pins its downloads, and its hash
    outputs: tuple[str, ...] = ()  # patterns relative to the root; what it writes there joins its tree
    tool_caches: tuple[str, ...] = ()  # folders kept between runs: relative to the root, or starting with ~/
    home_links: Mapping[str, str] = field(default_factory=dict)  # path in the recipe's HOME -> host path
    main: str | None = None  # the path in its tree that `hermetic run` starts
    test: bool = False
    in_place: InPlace | None = None
    obstacle: Obstacle | None = None

    @property
    def whole_deps(self) -> set[str]:
        """The dependencies that count by their whole trees. An input counts only by what is read of it."""
        return set(self.deps) - {each.name for each in self.input_targets if not each.is_dep}

    @property
    def is_pinned(self) -> bool:
        """Whether it is a download whose result is settled beforehand, whatever token or proxy it uses."""
        return self.network and bool(self.lock or self.sha256)


@dataclass(frozen=True, slots=True)
class Module:
    """A manifest, and the profile that it was given."""

    folder: str  # relative to the root; "" for the root's own
    name: str
    version: str = ""
    profile: Mapping[str, object] | None = None


@dataclass(frozen=True, slots=True)
class Remote:
    """Remote settings from a manifest. Flags and the environment override them."""

    cache: str | None = None
    exec: str | None = None
    instance: str | None = None
    upload: str | None = None
    platform: Mapping[str, str] | None = None  # None if the manifest does not set it
    accept: str | None = None


@dataclass(frozen=True, slots=True)
class Linked:
    """Outputs stay in the store, with links in hermetic-out. Runs find the project at /workspace."""

    output_dir: str | None = None  # absolute; the requested targets' outputs are copied there too


@dataclass(frozen=True, slots=True)
class InProject:
    """Outputs are copied to where their runs wrote them. Runs find the project at its real path."""

    artefacts: Mapping[str, bytes] = field(default_factory=dict)  # written to the project before any run


# (target, kind, path, the target that makes `path` if there is one) -> the sentence that says what to change
Advice = Callable[[Target, str, str, str | None], str]
# Gives a build's violations better advice, from the trace of each target.
Refine = Callable[
    ["Graph", "ProjectView", Mapping[str, "Shallow | None"], list["Violation"]], list["Violation"]
]


@dataclass(slots=True)
class Graph:
    """The targets of a build file, and the settings that hold for all of them."""

    format: str  # only for reports, which name it
    file: str
    root: str  # absolute, with no link in it
    targets: dict[str, Target]
    default: tuple[str, ...]
    advice: Advice
    refine: Refine | None = None
    delivery: Linked | InProject = Linked()
    store: str | None = None  # unless it is in the root
    aliases: dict[str, str] = field(default_factory=dict)  # other names accepted on the command line
    ignore: tuple[str, ...] = ()
    host_paths: tuple[str, ...] = ()  # absolute; added to the system's toolchain
    host_bin: tuple[str, ...] = ()
    keep_going: bool = False  # as if -k were given
    modules: tuple[Module, ...] = ()
    remote: Remote = Remote()
    summary: tuple[str, ...] = ()  # lines that --plan prints first
    warnings: tuple[str, ...] = ()
    refusal: str | None = None  # why it can be shown but not built

    def select(self, names: Iterable[str]) -> list[str]:
        """The targets that a command line asks for."""
        return list(dict.fromkeys(self._named(name) for name in names)) or list(self.default)

    def _named(self, name: str) -> str:
        for spelling in (name, self.aliases.get(name), f"//{name}"):
            if spelling in self.targets:
                return spelling
        raise UsageError(f"{self.file} has no target {name}{did_you_mean(name, self.targets)}")

    def closure(self, names: Iterable[str]) -> list[str]:
        """`names` and all that they declare a path to, dependencies first. Refuses a cycle."""
        depth: dict[str, int] = {}
        trail: dict[str, Iterator[str]] = {}
        for start in names:
            if start not in depth:
                trail[start] = iter(self.targets[start].deps)
            while trail:
                target = self.targets[next(reversed(trail))]
                dep = next((dep for dep in trail[target.name] if dep not in depth), None)
                if dep in trail:
                    cycle = " -> ".join([*list(trail)[list(trail).index(dep) :], dep])
                    raise FileError(target.file, target.line, f"dependency cycle: {cycle}; remove one edge")
                if dep is not None:
                    trail[dep] = iter(self.targets[dep].deps)
                    continue
                trail.popitem()
                depth[target.name] = 1 + max((depth[dep] for dep in target.deps), default=0)
                if depth[target.name] > limits.GRAPH_DEPTH:
                    problem = f"{target.name} ends a chain of more than {limits.GRAPH_DEPTH:,} targets"
                    raise FileError(target.file, target.line, f"{problem}; merge some of its steps")
        return list(depth)


def link_name(target: str) -> str:
    """The name of a target's link in hermetic-out."""
    return target.removeprefix("//").replace("/", ".").replace(":", ".")


def reachable(names: Iterable[str], edges: Mapping[str, Iterable[str]]) -> set[str]:
    """`names`, and all that the edges lead to from them."""
    found = set(names)
    pending = list(found)
    while pending:
        for other in edges.get(pending.pop(), ()):
            if other not in found:
                found.add(other)
                pending.append(other)
    return found
