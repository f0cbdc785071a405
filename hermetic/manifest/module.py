"""One hermetic.toml, and how its paths and names become the workspace's."""

import os
import re
from dataclasses import dataclass

from hermetic import __version__, limits
from hermetic.frontends import MANIFEST_NAME
from hermetic.manifest.toml_tables import Table, parse, quote
from hermetic.probe import Probe
from hermetic.source import read_text
from paths import FILE, below, join, patterns

_KEYS = (
    *("name", "version", "hermetic-version", "caching", "default", "ignore", "config", "host", "remote"),
    *("targets", "modules", "profiles", "enable-profile-elision"),
)
_VERSION = re.compile(r"[0-9]{1,9}(\.[0-9]{1,9}){0,2}")


@dataclass(frozen=True, slots=True)
class Manifest:
    folder: str  # relative to the root; "" for the root's own
    top: Table
    caching: bool

    def patterns(self, table: Table, key: str) -> list[str]:
        """The patterns under `key`, made relative to the root."""
        return [self.pattern(table, text, key, index) for index, text in enumerate(table.strings(key))]

    def pattern(self, table: Table, text: str, key: str, *index: int) -> str:
        pattern = rooted(self.folder, text)
        if problem := patterns.problem(pattern):
            raise table.error(f"{quote(text)} in {key} {problem}", key, *index)
        return pattern

    def path(self, table: Table, text: str, key: str, *index: int) -> str:
        """A plain path, normalised and relative to the root."""
        path = os.path.normpath(os.path.join(self.folder, text))
        if not text or path.split("/")[0] in ("", ".", ".."):
            problem = "must be a relative path to something inside the workspace"
            raise table.error(f"{quote(text)} in {key} {problem}", key, *index)
        return path


def target_name(folder: str, written: str) -> str:
    """The full name of the target that the manifest in `folder` defines as `written`."""
    short = written[2:] if written.startswith("//") else written.removeprefix(":")
    return f"//{folder}:{short.removeprefix(folder + ':').removeprefix(':')}" if folder else f"//{short}"


def rooted(folder: str, pattern: str) -> str:
    """A pattern of the module in `folder`, relative to the root. It may climb with leading `..`."""
    body = pattern.removeprefix("!")
    if not folder or not body or body.startswith("/"):
        return pattern
    sign = "!" if pattern.startswith("!") else ""
    while folder and body.partition("/")[0] == "..":
        folder, body = folder.rpartition("/")[0], body.partition("/")[2].lstrip("/") or "."
    return f"{sign}{patterns.escape(folder) or '.'}/{body}"


def read_all(probe: Probe, root: str, file: str, text: str) -> list[Manifest]:
    """The root's manifest, and then those of its modules and of theirs."""
    manifests = [_read("", file, text, caching=True)]
    seen = {""}
    for parent in manifests:
        for index, written in enumerate(parent.top.strings("modules")):
            folder = parent.path(parent.top, written, "modules", index)
            file = join(join(root, folder), MANIFEST_NAME)
            if problem := _not_a_module(probe, parent, folder, file):
                raise parent.top.error(f"the module {quote(written)} {problem}", "modules", index)
            if folder not in seen:
                seen.add(folder)
                text = read_text(probe, file, limits.MANIFEST_BYTES)
                manifests.append(_read(folder, file, text, parent.caching))
    return manifests


def _not_a_module(probe: Probe, parent: Manifest, folder: str, file: str) -> str | None:
    if not below(folder, parent.folder):
        return "is not below this manifest's folder; list it in the root's manifest"
    if probe.kind(file) != FILE:
        return f"has no {MANIFEST_NAME}; create {file}"
    if probe.realpath(os.path.dirname(file)) != os.path.dirname(file):
        return "is behind a symbolic link; name a real folder of the workspace"
    return None


def _read(folder: str, file: str, text: str, caching: bool) -> Manifest:
    top = parse(file, text)
    _check_version(top)  # first, since a later version has keys that this one does not know
    top.only(_KEYS)
    return Manifest(folder, top, top.flag("caching", caching))


def _check_version(top: Table) -> None:
    needed = top.string("hermetic-version")
    if needed is None:
        return
    if not _VERSION.fullmatch(needed):
        problem = f'hermetic-version is the lowest version that will do, such as "{__version__}"'
        raise top.error(f"{problem}, not {quote(needed)}", "hermetic-version")
    if _numbers(needed) > _numbers(__version__):
        problem = f"needs hermetic {needed} or later, and this is {__version__}; upgrade it"
        raise top.error(problem, "hermetic-version")


def _numbers(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)[:3]]
