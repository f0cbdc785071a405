"""Toolchains as people install them, and the [host] entries that show one to a recipe."""

import os
import re
import shutil
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from glob import escape, glob

from hermetic.boundary.system import in_toolchain, is_shared
from hermetic.manifest.toml_tables import quote
from hermetic.probe import Probe
from paths import FILE, FOLDER, below, join
from sandbox.rules.layout import SYSTEM_PATH, WORKSPACE

# People often have several of each, so it matters which one a recipe finds.
VERSIONED = ("python3", "python", "cargo", "rustc", "node", "go", "javac", "ruby")

_PREFIX_PARTS = frozenset(("bin", "sbin", "shims", "lib", "lib64", "libexec", "include", "share"))
_LIBRARY = re.compile(r".*/(site-packages|node_modules|\.cargo/(registry|git)|go/pkg/mod|\.m2/repository)")
_SHARED_IN_HOME = (".cache", ".config", ".local", ".local/share", ".local/state")

# What a program keeps outside its installation: the variable that moves it, its usual place, and the
# parts that a build reads. No variable is needed for the usual place: the recipe's home links to it.
_DATA: dict[str, list[tuple[str, str, tuple[str, ...]]]] = {
    "rustup": [("RUSTUP_HOME", "~/.rustup", ("",))],
}
# The same for the packages that it has downloaded.
_PACKAGES: dict[str, list[tuple[str, str, tuple[str, ...]]]] = {
    "cargo": [("CARGO_HOME", "~/.cargo", ("registry", "git", "config.toml"))],
    "go": [("GOPATH", "~/go", ("pkg/mod",)), ("GOMODCACHE", "", ("",))],
    "mvn": [("", "~/.m2", ("repository", "settings.xml"))],
}
_CHOOSES_VERSION = {"rustup": "RUSTUP_TOOLCHAIN", ".pyenv": "PYENV_VERSION"}


@dataclass
class Needs:
    """What a manifest must say for some programs to run as they do in the shell. Paths are absolute."""

    paths: list[str] = field(default_factory=list)
    bin: list[str] = field(default_factory=list)
    pass_env: list[str] = field(default_factory=list)


class Toolchains:
    """The machine's toolchains, as seen from the project at `root`."""

    def __init__(self, root: str, probe: Probe) -> None:
        self._root = root
        self._probe = probe

    def written(self, path: str, module: str = "") -> str:
        """`path` as a person would put it in the manifest of `module`."""
        if below(path, self._root) is not None:
            return os.path.relpath(path, join(self._root, module))
        inside = in_home(self._probe, path)
        return f"~/{inside}" if inside else path

    def entry_for(self, path: str, allowed: Sequence[str]) -> str:
        """The entry of [host] paths for a hidden host file. One file keeps the name that the recipe used."""
        folder = self.installation(path, allowed)
        return path if folder == path else self.written(folder)

    def installation(self, path: str, allowed: Sequence[str] = ()) -> str:
        """The folder to allow for the sake of the host file `path`, or else the file itself."""
        folders = [folder for folder in _folders_above(path) if self._may_be_shown(folder)]
        for folder in folders:
            if self._is_installation(folder, below(path, folder) or ""):
                return folder
        for folder in folders:
            if os.path.basename(folder) in _PREFIX_PARTS:
                return folder
        parent = os.path.dirname(path)
        if parent in folders and not os.path.basename(parent).startswith("."):  # such as ~/.ssh
            is_program = self._probe.kind(path) == FILE and os.access(path, os.X_OK)
            if is_program or sum(os.path.dirname(other) == parent for other in allowed) >= 2:
                return parent
        return path

    def _may_be_shown(self, folder: str) -> bool:
        shared = is_shared(self._probe, folder) or in_home(self._probe, folder) in _SHARED_IN_HOME
        return not shared and below(self._root, folder) is None

    def _is_installation(self, folder: str, rest: str) -> bool:
        names = self._probe.entries(self._probe.realpath(folder)).keys()
        return (
            "pyvenv.cfg" in names
            or names >= {"settings.toml", "toolchains"}  # rustup's
            or os.path.dirname(folder) == "/opt"
            or _LIBRARY.fullmatch(folder) is not None
            or (rest.partition("/")[0] in _PREFIX_PARTS and len(names & _PREFIX_PARTS) > 1)
        )

    def base_python(self, folder: str) -> list[str]:
        """If `folder` is a virtual environment, the Python that it was made from, unless the system's."""
        home = re.search(r"(?m)^home *= *(/.*)", self._text(f"{folder}/pyvenv.cfg"))
        return self._installations([f"{home[1].strip()}/python3"]) if home else []

    def editable_installs(self, folder: str) -> list[str]:
        """Folders outside the project that the virtual environment `folder` adds to Python's path.

        Python only lists them, so no violation would ever name them.
        """
        files = sorted(glob(f"{escape(folder)}/lib/python*/site-packages/*.pth"))
        lines = (line.strip() for file in files for line in self._text(file).splitlines())
        added = (os.path.normpath(line) for line in lines if line.startswith("/"))
        return self._outside(
            path for path in added if self._probe.kind(path) == FOLDER and self._may_be_shown(path)
        )

    def is_shells(self, program: str, host_bin: Sequence[str]) -> bool:
        """Whether a recipe starts the same program by this word as the shell does."""
        shell = shutil.which(program)
        return "/" in program or (
            shell is not None and _same(shell, _in_sandbox(program, host_bin, self._root))
        )

    def needs(self, programs: Iterable[str], host_bin: Sequence[str] = (), packages: bool = True) -> Needs:
        """For `programs`, by name or by path, given the folders that are in [host] bin already.

        A manifest that downloads its own `packages` must not be shown the user's, which it cannot write to.
        """
        needs = Needs()
        for program in programs:
            found = shutil.which(os.path.join(self._root, program) if "/" in program else program)
            if not found:
                continue
            found = os.path.abspath(found)
            folder, real = os.path.dirname(found), self._probe.realpath(found)
            if not self.is_shells(program, host_bin):
                needs.bin.append(folder)
            prefix = os.path.dirname(folder)
            needs.paths += self._installations([found])
            needs.paths += [*self.base_python(prefix), *self.editable_installs(prefix)]
            names = [os.path.basename(path) for path in (real, found, prefix)]
            if os.path.isfile(f"{folder}/rustup") and os.path.samefile(found, f"{folder}/rustup"):
                names.insert(0, "rustup")  # its proxies may be hard links
            for name in dict.fromkeys(names):
                self._add_data(name, needs, packages)
        on_path = [os.path.abspath(folder) for folder in os.get_exec_path()]
        needs.bin = [
            self._in_project(folder) or folder for folder in sorted(set(needs.bin), key=on_path.index)
        ]
        needs.paths = not_covered(needs.paths, (*host_bin, *needs.bin))
        needs.pass_env = sorted(set(needs.pass_env))
        return needs

    def _in_project(self, folder: str) -> str | None:
        real = self._probe.realpath(folder)
        return real if below(real, self._root) is not None else None

    def _add_data(self, name: str, needs: Needs, packages: bool) -> None:
        if os.environ.get(_CHOOSES_VERSION.get(name, "")):
            needs.pass_env.append(_CHOOSES_VERSION[name])
        for variable, usual, parts in (_DATA | _PACKAGES if packages else _DATA).get(name, ()):
            usual = os.path.expanduser(usual)
            place = os.environ.get(variable) or usual
            paths = [os.path.normpath(f"{place}/{part}") for part in parts] if place.startswith("/") else []
            if paths := [path for path in paths if os.path.exists(path)]:
                needs.paths += self._outside(paths)
                needs.pass_env += [variable] if place != usual else []

    def _installations(self, programs: list[str]) -> list[str]:
        both = self._outside(path for each in programs for path in (each, self._probe.realpath(each)))
        return list(dict.fromkeys(map(self.installation, both)))

    def _outside(self, paths: Iterable[str]) -> list[str]:
        """Those that are neither the project's nor shown to every recipe anyway."""
        return [
            path
            for path in paths
            if not in_toolchain(path)
            and below(path, self._root) is None
            and below(self._probe.realpath(path), self._root) is None
        ]

    def _text(self, file: str) -> str:
        try:
            return os.fsdecode(self._probe.read(file, 1 << 16)) if self._probe.kind(file) == FILE else ""
        except OSError:
            return ""


def in_home(probe: Probe, path: str) -> str | None:
    """`path` relative to the user's home folder, if it lies there."""
    home = os.path.normpath(probe.getenv("HOME") or "/")
    return below(path, home) if home != "/" else None


def not_covered(paths: Iterable[str], allowed: Sequence[str]) -> list[str]:
    """Those of `paths` that lie neither in one of `allowed` nor in each other, sorted."""
    kept: list[str] = []
    for path in sorted(paths):
        if all(below(path, other) is None for other in (*allowed, *kept)):
            kept.append(path)
    return kept


def differences(host_bin: Sequence[str], root: str = ".", programs: Iterable[str] = VERSIONED) -> list[str]:
    """A sentence for each of `programs` that a recipe would not find where the shell does."""
    sentences: dict[str, str] = {}  # one is enough for each folder
    for program in programs:
        shell, sandbox = shutil.which(program), _in_sandbox(program, host_bin, root)
        if shell and not _same(shell, sandbox):
            folder = os.path.dirname(shell)
            found = f"the sandbox's is {sandbox}" if sandbox else "the sandbox has none"
            fix = f"to use yours, add {quote(folder)} to [host] bin and run `hermetic audit --fix`"
            sentences.setdefault(folder, f"your shell's {program} is {shell}, but {found}; {fix}")
    return list(sentences.values())


def adopted(host_bin: Sequence[str], root: str) -> list[str]:
    """A sentence for each folder of [host] bin that gives recipes the shell's tools, not the system's."""
    sentences: dict[str, str] = {}
    for program in VERSIONED:
        shell, system = shutil.which(program), _in_sandbox(program, (), root)
        if shell and _same(shell, _in_sandbox(program, host_bin, root)) and not _same(shell, system):
            otherwise = f"in place of {system}" if system else "which they would not find otherwise"
            sentence = f"your shell's {program} is {shell}; [host] bin gives recipes that one, {otherwise}"
            sentences.setdefault(os.path.dirname(shell), sentence)
    return list(sentences.values())


def _in_sandbox(program: str, host_bin: Sequence[str], root: str) -> str | None:
    """Where the program that a recipe would start lies on this machine."""
    folders = (each if (inner := below(each, WORKSPACE)) is None else join(root, inner) for each in host_bin)
    return shutil.which(program, path=":".join((*folders, *SYSTEM_PATH)))


def _same(program: str, other: str | None) -> bool:
    """A virtual environment's python is a link to another, and yet has its own packages."""

    def identity(path: str) -> tuple[str, str]:
        prefix = os.path.realpath(os.path.dirname(os.path.dirname(path)))
        return os.path.realpath(path), prefix if os.path.exists(f"{prefix}/pyvenv.cfg") else ""

    return other is not None and identity(program) == identity(other)


def _folders_above(path: str) -> Iterator[str]:
    """From the top down."""
    names = path.split("/")
    return ("/".join(names[:count]) for count in range(2, len(names)))
