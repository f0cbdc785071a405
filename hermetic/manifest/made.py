"""Chooses the patterns that a person would write for a recipe's products, in `outputs` or `ignore`."""

import os
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from functools import cache

from hermetic.manifest.kinds import build_folder, folders_of, looks_made, scratch_folder, suffix_of
from paths import FOLDER, Patterns, below, escape, join
from sandbox.rules.view import ProjectView

# A pattern for products of these kinds would hide the next such file that a person writes.
_OFTEN_SOURCES = re.compile(r"\.(c|cc|cpp|h|hpp|go|java|py|rs|ts|sh|txt|md)")
_ENOUGH = 3  # unless there are this many, each named after a source


class Made:
    """`made` are files that a recipe writes, and no pattern may match any of `sources`.

    The recipe may count on one of the `standing` folders being there, so only what is in it is matched.
    """

    def __init__(
        self,
        project: ProjectView,
        module: str,
        made: Collection[str],
        sources: Iterable[str],
        standing: Callable[[str], bool],
    ) -> None:
        self._project = project
        self._module = module
        self._made = made
        self._standing = standing
        self._sources = set(sources).difference(made)
        self._source_folders = {folder for path in self._sources for folder in folders_of(path)}
        self._kinds: dict[str, list[str]] = defaultdict(list)
        for path in made:
            self._kinds[suffix_of(path)].append(path)
        self._is_safe = cache(self._matches_only_products)
        self._is_open_kind = cache(self._may_get_more)

    def patterns(self, paths: Iterable[str]) -> list[str]:
        """Patterns for `paths`, which also match what the recipe will write for a new source."""
        return sorted(set(map(self._pattern, paths)))

    def _pattern(self, path: str) -> str:
        scratch = scratch_folder(path)
        for folder in folders_of(path):
            if below(self._module, folder) is not None or folder in self._source_folders:
                continue
            if folder == scratch:
                name = os.path.basename(folder)
                anywhere = join(escape(self._module), f"**/{escape(name)}")
                return anywhere if name in (".deps", ".libs") else escape(folder)
            if build_folder(f"{os.path.basename(folder)}/") or self._is_safe(escape(folder)):
                return escape(folder) + "/*" * self._standing(folder)
        if (suffix := suffix_of(path)) and self._is_open_kind(suffix):
            folders = {os.path.dirname(other) for other in self._kinds[suffix]}
            wide = [join(escape(os.path.commonpath(folders)), "**")] if len(folders) > 1 else []
            for start in (*wide, escape(os.path.dirname(path))):
                if self._is_safe(pattern := join(start, f"*{escape(suffix)}")):
                    return pattern
        return escape(path)

    def _may_get_more(self, suffix: str) -> bool:
        """Whether a new source would give the recipe another product of this kind."""
        paths = self._kinds[suffix]
        if all(map(looks_made, paths)):
            return True
        stems = {os.path.splitext(os.path.basename(path))[0] for path in self._sources}
        named_after_sources = all(os.path.basename(path).partition(".")[0] in stems for path in paths)
        return named_after_sources and (len(paths) >= _ENOUGH or not _OFTEN_SOURCES.fullmatch(suffix))

    def _matches_only_products(self, pattern: str) -> bool:
        project = self._project
        return all(
            kind == FOLDER or path in self._made or (path not in self._sources and looks_made(path))
            for path, kind in project.disk.find(project.layout.root, Patterns([pattern]), project.ignored)
        )
