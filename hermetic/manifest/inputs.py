"""Chooses the entries of `inputs` that a person would write for a recipe's undeclared reads.

`inputs` only grants: a run is keyed by what it touched. So a wide entry costs no rebuild, whereas a narrow
one hides a new file from a recipe that finds its files by listing.
"""

import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from functools import cache
from itertools import islice

from hermetic.manifest.footprint import Footprint
from hermetic.manifest.kinds import folders_of, installed_in, looks_made, suffix_of
from paths import FOLDER, Patterns, below, escape, join
from sandbox.rules.view import ProjectView

_SEVERAL = 4  # this many undeclared files earn a pattern, if most files of their kind are used
_MANY = 8  # and this many earn one anyway


def choose(project: ProjectView, footprint: Footprint, generous: bool = False) -> dict[str, str]:
    """The pattern, relative to the root, that declares each undeclared file or listed folder.

    If `generous`, even one file earns a pattern, as suits a manifest that is to outlast the next new file.
    """
    return _Chooser(project, footprint, 1 if generous else _SEVERAL).entries()


class _Chooser:
    def __init__(self, project: ProjectView, footprint: Footprint, enough: int) -> None:
        self._project = project
        self._footprint = footprint
        self._enough = enough
        self._top = footprint.target.module
        self._needed = sorted(footprint.undeclared)
        self._used = footprint.used
        self._needed_below = Counter(folder for path in self._needed for folder in folders_of(path))
        self._used_below = Counter(folder for path in self._used for folder in folders_of(path))
        self._needed_in: dict[str, list[str]] = defaultdict(list)
        for path in self._needed:
            self._needed_in[os.path.dirname(path)].append(path)
        self._is_whole = cache(self._is_whole_folder)
        self._is_walked = cache(self._is_walked_folder)
        self._has_pattern = cache(self._earns_pattern)

    def entries(self) -> dict[str, str]:
        chosen = self._gathered({path: self._entry(path) for path in self._needed})
        chosen |= self._from_walk(chosen)
        chosen |= {folder: escape(folder) for folder in self._listed_for_names()}
        undoes_exclusion = cache(self._undoes_exclusion)
        return {
            path: escape(path) if undoes_exclusion(entry) else entry
            for path, entry in chosen.items()
            if path in self._footprint.undeclared or not undoes_exclusion(entry)
        }

    def _entry(self, path: str) -> str:
        installed = installed_in(self._project, path)
        for folder in folders_of(path):
            if folder == installed or self._is_whole(folder):
                return escape(folder)
        folder, name = os.path.split(path)
        if suffix := suffix_of(path):
            if self._has_pattern(folder, suffix):
                depth = "**/" if folder != self._top and self._is_walked(folder) else ""
                return join(escape(folder), f"{depth}*{escape(suffix)}")
        elif folder in self._footprint.listed and "." not in name:
            alike = [other for other in self._needed_in[folder] if other.startswith(join(folder, name[:3]))]
            if len(alike) > 1 and not any("." in os.path.basename(other) for other in alike):
                return f"{escape(os.path.commonprefix(alike))}*"  # noqa: RUF071
        return escape(path)

    def _is_whole_folder(self, folder: str) -> bool:
        if below(self._top, folder) is not None:
            return False
        if folder not in self._footprint.listed and self._needed_below[folder] < self._enough:
            return False
        most = 2 * self._used_below[folder]
        sources = (path for path in self._files([escape(folder)], folder) if not looks_made(path))
        return len(list(islice(sources, most + 1))) <= most

    def _earns_pattern(self, folder: str, suffix: str) -> bool:
        needed = sum(suffix_of(path) == suffix for path in self._needed_in[folder])
        if folder in self._footprint.listed or needed >= _MANY:
            return True
        kind = [join(folder, name) for name in self._entries(folder) if suffix_of(name) == suffix]
        return needed >= self._enough and 2 * len(self._used.intersection(kind)) > len(kind)

    def _gathered(self, chosen: dict[str, str]) -> dict[str, str]:
        """Many entries below one folder give way to that folder."""
        groups: dict[str, list[str]] = defaultdict(list)
        for path in chosen:
            if folders := [folder for folder in folders_of(path) if below(self._top, folder) is None]:
                groups[folders[0]].append(path)
        for paths in groups.values():
            if len({chosen[path] for path in paths}) >= _SEVERAL:
                chosen |= dict.fromkeys(paths, escape(os.path.commonpath(paths)))
        return chosen

    def _from_walk(self, chosen: dict[str, str]) -> dict[str, str]:
        """A recipe that walks the whole project would find a file of its main kind in a new folder too."""
        found = [
            path
            for path in self._needed
            if os.path.dirname(path) in self._footprint.listed and not installed_in(self._project, path)
        ]
        kinds = Counter(filter(None, map(suffix_of, found)))
        if not (kinds and self._is_walked(self._top)):
            return {}
        suffix = kinds.most_common(1)[0][0]
        pattern = join(escape(self._top), f"**/*{escape(suffix)}")
        covered = {path for path in found if suffix_of(path) == suffix}
        spare = {chosen[path] for path in covered} - {chosen[path] for path in chosen.keys() - covered}
        if len(spare) < _SEVERAL:  # a few folders are worth keeping, for files of other kinds to come
            spare = {entry for entry in spare if entry.endswith(f"*{escape(suffix)}")}
        return dict.fromkeys([self._top, *(path for path in covered if chosen[path] in spare)], pattern)

    def _listed_for_names(self) -> Iterator[str]:
        """Folders that were listed by name, not in a walk, and in which nothing was read."""
        declared = Patterns(self._footprint.target.inputs)
        for folder in sorted(self._footprint.listed):
            parent = os.path.dirname(folder)
            if below(self._top, folder) is not None or self._used_below[folder] or declared.may_hold(folder):
                continue
            if parent != self._top and parent in self._footprint.listed:
                continue
            in_walk = self._is_walked(parent) and len(self._subfolders(parent)) > 1
            is_installed = installed_in(self._project, f"{folder}/")
            if not in_walk and not is_installed and any(self._files([escape(folder)], folder)):
                yield folder

    def _is_walked_folder(self, folder: str) -> bool:
        """True if the recipe listed it and most of the folders in it."""
        inner = self._subfolders(folder)
        listed = self._footprint.listed
        return folder in listed and 2 * len(listed.intersection(inner)) > len(inner)

    def _subfolders(self, folder: str) -> list[str]:
        """But for those that every search leaves out."""
        names = (name for name, kind in self._entries(folder).items() if kind == FOLDER and name[0] != ".")
        paths = (join(folder, name) for name in names)
        return [path for path in paths if not installed_in(self._project, f"{path}/")]

    def _undoes_exclusion(self, entry: str) -> bool:
        """Whether it would grant a file that the user has taken away, and that the recipe does without."""
        inputs = self._footprint.target.inputs
        if not (exclusions := [pattern[1:] for pattern in inputs if pattern.startswith("!")]):
            return False
        excluded, declared = Patterns(exclusions), Patterns(inputs)
        return any(
            excluded.matches(path) and not declared.matches(path) and path not in self._used
            for path in self._files([entry])
        )

    def _entries(self, folder: str) -> dict[str, str]:
        entries = self._project.disk.entries(join(self._project.layout.root, folder))
        ignored = self._project.ignored
        return {name: kind for name, kind in entries.items() if not ignored.matches(join(folder, name))}

    def _files(self, patterns: Iterable[str], start: str = "") -> Iterator[str]:
        project = self._project
        found = project.disk.find(project.layout.root, Patterns(patterns), project.ignored, start)
        return (path for path, kind in found if kind != FOLDER)
