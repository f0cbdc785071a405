"""The ways to declare what some rules lack, best first."""

import glob
import os
import re
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import NamedTuple

from hermetic.make.database import Entry
from hermetic.make.mending.spelling import REFERENCE, Spelling
from hermetic.make.mending.text import END, Header, Insertion, wrapped
from hermetic.make.rules import escaped
from hermetic.report import FEW

_DEPFILE_FLAGS = "-MMD -MP"
_NOT_PLAIN = "a plain prerequisite would end up in the recipe's $^"
_SUFFIX_RULE = re.compile(r"(?:\.\w+){1,2}")
_COMPILE_ONLY = re.compile(r"(?<=\s)-c(?=\s)")


class Lack(NamedTuple):
    """One prerequisite that one target should have."""

    target: str  # as make spells it
    path: str
    is_folder: bool = False  # that the target goes in, or looks in
    has_rule: bool = False
    fits_depfile: bool = False  # a compiler read it for an object that no other step writes


class Remedy(NamedTuple):
    advice: str
    insertions: tuple[Insertion, ...]


class _Line(NamedTuple):
    targets: frozenset[str]
    prerequisites: list[str]  # as they are to be written


def recipe_of(name: str, entry: Entry) -> tuple[str, int]:
    """The same for all the targets of one rule. Built-in rules are told apart by their suffixes."""
    if entry.line:
        return entry.file, entry.line
    return " ".join(os.path.splitext(each)[1] for each in (name, *entry.prerequisites[:1])), 0


class Remedies:
    def __init__(self, spelling: Spelling, lacks: list[Lack], is_generated: Callable[[str], bool]) -> None:
        self._spelling = spelling
        self._make = spelling.make
        self._entries = spelling.make.survey.entries
        self._lacks = lacks
        self._is_generated = is_generated
        self._main = next(iter(spelling.files))
        self._targets = frozenset(lack.target for lack in lacks)
        self._recipes = {recipe_of(name, self._entry(name)) for name in self._targets}
        self._takes_all = any(self._entry(name).takes_all for name in self._targets)

    def _entry(self, name: str) -> Entry:
        return self._entries.get(name, Entry())

    def __iter__(self) -> Iterator[Remedy]:
        if all(lack.is_folder for lack in self._lacks):
            yield self._order_only() if all(lack.has_rule for lack in self._lacks) else self._own_folder()
            return
        if depfiles := self._depfiles():
            yield depfiles
        if not self._takes_all:
            yield self._prerequisites()
        yield self._extra_prerequisites()

    def for_one(self, word: str = "") -> str:
        """The advice for the first lack alone, whose prerequisite may be written as `word`."""
        spelling, lack = self._spelling, self._lacks[0]
        target, word = spelling.word(lack.target), word or spelling.word(spelling.name_of(lack.path))
        if lack.is_folder and not lack.has_rule:
            return self._own_folder().advice
        if lack.is_folder:
            return f"add {word} to the order-only prerequisites of {target}, after a |"
        if self._takes_all:
            return f"add the line `{target}: .EXTRA_PREREQS += {word}`; {_NOT_PLAIN}"
        return f"add {word} to the prerequisites of {target}"

    @cached_property
    def header(self) -> Header | None:
        """That of the targets' recipe, if they share one."""
        (file, line), *others = self._recipes
        if others or not line:
            return None
        return self._spelling.rule_at.get((self._make.real[file], line))

    @cached_property
    def _siblings(self) -> frozenset[str]:
        """All the targets that this build makes by the same recipes."""
        made = ((name, entry) for name, entry in self._entries.items() if entry.length and entry.wanted)
        return self._targets | {name for name, entry in made if recipe_of(name, entry) in self._recipes}

    # Which target gets which prerequisite

    @cached_property
    def _lines(self) -> list[_Line]:
        """Exact if a few lines can be. Otherwise a target may get a source that only its siblings read."""
        needs: dict[str, set[str]] = {}
        for lack in self._lacks:
            needs.setdefault(lack.path, set()).add(lack.target)
        lines: dict[frozenset[str], list[str]] = {}
        if patterns := self._patterns([path for path in needs if not self._is_generated(path)]):
            lines[self._targets] = self._pattern_words(patterns)
            matched = {path for paths in patterns.values() for path in paths}
            needs = {path: targets for path, targets in needs.items() if path not in matched}
        exact, spell = _factored(needs), self._spelling.words
        is_shorter = any(len(spell(targets)) > max(len(self.target_words()), FEW) for targets, _ in exact)
        if is_shorter or len(exact) > FEW:  # a generated file stays exact, since it could close a cycle
            needs = {
                path: each if self._is_generated(path) else {*self._targets} for path, each in needs.items()
            }
        for targets, paths in _factored(needs):
            lines.setdefault(targets, []).extend(spell(map(self._spelling.name_of, paths)))
        return [_Line(*line) for line in lines.items()]

    def _patterns(self, sources: list[str]) -> dict[tuple[str, str], list[str]]:
        """Each folder and suffix of whose files many and most are needed, with all those files."""
        kinds: dict[tuple[str, str], list[str]] = {}
        for path in sorted(sources):
            kinds.setdefault((os.path.dirname(path), os.path.splitext(path)[1]), []).append(path)
        patterns = {}
        for (folder, suffix), needed in kinds.items():
            if suffix and len(needed) > FEW:
                found = sorted(glob.glob(f"{glob.escape(folder)}/*{glob.escape(suffix)}"))
                is_safe = not any(self._is_generated(path) or " " in path for path in found)
                if is_safe and len(found) <= 2 * len(needed):
                    patterns[folder, suffix] = found
        return patterns

    def _pattern_words(self, patterns: dict[tuple[str, str], list[str]]) -> list[str]:
        spelling, variables, wildcards = self._spelling, [], []
        for (_, suffix), paths in patterns.items():
            names = list(map(spelling.name_of, paths))
            if len(words := spelling.words(names)) == 1:
                variables += words
            else:
                wildcards.append(f"{spelling.folder(os.path.dirname(names[0]))}*{escaped(suffix)}")
        return variables + [f"$(wildcard {' '.join(wildcards)})"] * bool(wildcards)

    def target_words(self, targets: frozenset[str] | None = None) -> list[str]:
        targets = targets or self._targets
        words = self._spelling.words(targets)
        is_exact = len(words) <= FEW or targets != self._targets
        return words if is_exact else self._spelling.words(targets, self._siblings)

    # The remedies

    def _prerequisites(self) -> Remedy:
        advice, insertions = [], []
        for targets, words in self._lines:
            if (header := self._header_for(targets)) and self._spelling.are_set_at(header, words):
                named = header.targets
                insertions.append(self._spelling.files[header.file].extension(header, words))
            else:
                named = self.target_words(targets)
                insertions.append(self._new_line(named, words))
            advice.append(f"add {' '.join(words)} to the prerequisites of {' '.join(named)}")
        return Remedy("; ".join(advice), tuple(insertions))

    def _header_for(self, targets: frozenset[str]) -> Header | None:
        """A line that gives prerequisites to just these targets. A suffix rule can have none."""
        own = self.header
        if own and "%" in "".join(own.targets) and targets == self._siblings and len(targets) > 1:
            return own if self._is_own(own) else None
        headers = self._spelling.rules_for.get(targets, ())
        fitting = (
            each for each in headers if self._is_own(each) and (each is own or not each.is_conditional)
        )
        return max(fitting, key=lambda each: each is own, default=None)

    def _is_own(self, header: Header) -> bool:
        """A file from a folder above may serve other makes, for which a path would mean something else."""
        is_below = header.file.startswith(f"{os.path.dirname(self._main)}/")
        return is_below and not _SUFFIX_RULE.fullmatch(header.targets[0])

    def _new_line(self, targets: list[str], words: list[str]) -> Insertion:
        """At the end, all variables have their values, and no rule becomes the default goal."""
        line = wrapped([*targets[:-1], f"{targets[-1]}:", *words], -1)
        return Insertion(self._main, END, f"{line[1:]}\n")

    def _new_lines(self, marker: str) -> tuple[str, tuple[Insertion, ...]]:
        lines = [(self.target_words(targets), [marker, *words]) for targets, words in self._lines]
        quoted = " and ".join(f"`{' '.join(targets)}: {' '.join(words)}`" for targets, words in lines)
        return f"add the line{'s' * (len(lines) > 1)} {quoted}", tuple(
            self._new_line(*line) for line in lines
        )

    def _extra_prerequisites(self) -> Remedy:
        advice, insertions = self._new_lines(".EXTRA_PREREQS +=")
        comment = Insertion(self._main, END, "# These prerequisites stay out of $^.\n")
        return Remedy(f"{advice}; {_NOT_PLAIN}", (comment, *insertions))

    def _order_only(self) -> Remedy:
        return Remedy(*self._new_lines("|"))

    def _own_folder(self) -> Remedy:
        header = self.header
        named = " ".join(header.targets if header else self.target_words())
        line = (
            (Insertion(header.file, header.body, "\t@mkdir -p $(@D)\n"),)
            if header and header.recipe[0]
            else ()
        )
        return Remedy(f"start the recipe of {named} with mkdir -p $(@D)", line)

    def _depfiles(self) -> Remedy | None:
        """They also follow the next header that somebody adds."""
        is_many = len({lack.path for lack in self._lacks}) > FEW
        if (
            self._takes_all
            or len(self._recipes) > 1
            or not (is_many and all(each.fits_depfile for each in self._lacks))
        ):
            return None
        unbuilt = [
            name
            for name in self._spelling.expand(self._spelling.values.values())
            if not self._entry(name).length
        ]
        objects = self._spelling.words(self._siblings, [name for name in unbuilt if name.endswith(".o")])
        if len(objects) > FEW:
            folders = sorted({self._spelling.folder(os.path.dirname(name)) for name in self._siblings})
            depfiles = f"$(wildcard {' '.join(f'{folder}*.d' for folder in folders)})"
        else:
            depfiles = " ".join(map(_depfile_word, objects))
        if header := self.header:
            found = _COMPILE_ONLY.search(self._spelling.files[header.file].text, *header.recipe)
            if not found:
                return None
            flags = Insertion(header.file, found.start(), f"{_DEPFILE_FLAGS} ")
            how = f"add {_DEPFILE_FLAGS} to the compiler's flags in the recipe"
        else:  # `override`, or CPPFLAGS on the command line would switch the depfiles off
            flags = self._new_line(objects, [f"override CPPFLAGS += {_DEPFILE_FLAGS}"])
            how = f"add the line `{' '.join(objects)}: override CPPFLAGS += {_DEPFILE_FLAGS}`"
        insertions = flags, Insertion(self._main, END, f"-include {depfiles}\n"), *self._cleaning(depfiles)
        return Remedy(f"{how}, and end the makefile with `-include {depfiles}`", insertions)

    def _cleaning(self, files: str) -> Iterator[Insertion]:
        main = self._spelling.files[self._main]
        for header in main.headers:
            if header.targets == ["clean"] and (start := header.recipe[0]):
                remove = "$(RM)" if "$(RM)" in main.text[slice(*header.recipe)] else "rm -f"
                yield Insertion(
                    main.path, header.body, f"\t{'@' * (main.text[start + 1] == '@')}{remove} {files}\n"
                )


def _depfile_word(word: str) -> str:
    if found := REFERENCE.fullmatch(word):
        name, old, new = found.groups()
        if old is None or new.endswith(".o"):
            return f"$({name}:{'.o=' if old is None else f'{old}={new[:-2]}'}.d)"
    return f"{word[:-2]}.d" if word.endswith(".o") else f"$(patsubst %.o,%.d,{word})"


def _factored(needs: Mapping[str, set[str]]) -> list[tuple[frozenset[str], frozenset[str]]]:
    """Targets with their prerequisites. Those that share either go together, whichever takes fewer lines."""

    def grouped(pairs: list[tuple[str, str]]) -> list[tuple[frozenset[str], frozenset[str]]]:
        partners: dict[str, set[str]] = {}
        for one, other in sorted(pairs):
            partners.setdefault(one, set()).add(other)
        groups: dict[frozenset[str], set[str]] = {}
        for one, others in partners.items():
            groups.setdefault(frozenset(others), set()).add(one)
        return [(frozenset(ones), others) for others, ones in groups.items()]

    pairs = [(target, path) for path, targets in needs.items() for target in targets]
    by_path = [(targets, paths) for paths, targets in grouped([pair[::-1] for pair in pairs])]
    return min(by_path, grouped(pairs), key=len)
