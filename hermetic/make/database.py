"""What make knows of its makefiles. It prints that with -p, so nothing here parses a makefile."""

import re
from collections import defaultdict
from collections.abc import Container, Iterator
from dataclasses import dataclass, field

WAIT = ".WAIT"

_VARIABLE = re.compile(r"(?m)^# (makefile|command line|environment|default|'override').*\n(\S+) (:?)= (.*)")
_RECIPE = re.compile(r"#  recipe to execute \((?:from '(.*)', line (\d+)|built-in)\):")
_VPATH = re.compile(r"(?m)^vpath (\S+) (.*)")
_GENERAL_VPATH = re.compile(r"General \('VPATH' variable\) search path:\n# (.*)")
_RULE = re.compile(r"(.+?)(::?)(?: (.*))?")


@dataclass
class Entry:
    """A file or a phony name, spelled as in the makefiles. It is stored, so it has no variable's value."""

    prerequisites: list[str] = field(default_factory=list)  # one that is named twice is here twice
    order_only: list[str] = field(default_factory=list)
    also_makes: list[str] = field(default_factory=list)
    phony: bool = False
    always: bool = False  # one of its double-colon rules has no prerequisite
    intermediate: bool = False
    is_target: bool = False
    wanted: bool = False  # the goals lead to it
    length: int = 0  # of its recipe, in lines
    file: str = ""  # with `line`, where the recipe starts; empty for a built-in one
    line: int = 0
    names_target: bool = False  # its recipe uses $@
    takes_all: bool = False  # its recipe uses $^ or the like, so another prerequisite would change it
    ignores_errors: bool = False  # a line of its recipe starts with -
    configures: bool = False  # its recipe runs config.status
    # From the commands that the recipe expands to:
    digest: str = ""
    text: str = ""
    commands: int = 0
    starts_make: bool = False
    variables: dict[str, str] = field(default_factory=dict)


@dataclass
class Printed:
    entries: dict[str, Entry]
    variables: dict[str, str]  # those that were set with = are not expanded
    defined: set[str]  # the variables that a makefile or the command line sets
    searched: list[tuple[str, str]]  # for each vpath, its pattern and its folders

    def names(self, variable: str) -> list[str]:
        return list(_names(self.variables.get(variable, ""), self.entries))


def parse(output: str) -> Printed:
    head, _, files = output.rpartition("\n# Make data base")[2].rpartition("\n# Files\n")
    found = _VARIABLE.findall(head)
    return Printed(
        _entries(files, _all_prerequisites(head)),
        {name: value.replace("$$", "$") if simple else value for _, name, simple, value in found},
        {name for origin, name, _, _ in found if origin not in ("environment", "default")},
        _VPATH.findall(paths := files.rpartition("\n# VPATH Search Paths\n")[2])
        + [("%", folders) for folders in _GENERAL_VPATH.findall(paths)],
    )


def _all_prerequisites(variables: str) -> re.Pattern[str]:
    """Matches $^ and its kin, and each variable that leads to them."""
    deferred = re.findall(r"(?ms)^(?:([\w.-]+) = ([^\n]*)|define ([\w.-]+)\n(.*?)^endef$)", variables)
    values = {name or defined: value or lines for name, value, defined, lines in deferred}
    pattern = r"\$[({]?[+?^]"
    while names := [name for name, value in values.items() if re.search(pattern, value.replace("$$", ""))]:
        pattern += rf"|\$[({{](?:call )?(?:{'|'.join(map(re.escape, names))})[)}}:,]"
        values = {name: value for name, value in values.items() if name not in names}
    return re.compile(pattern)


def _entries(text: str, all_prerequisites: re.Pattern[str]) -> dict[str, Entry]:
    """Each is a rule's first line, comments that start with two spaces, and then the recipe."""
    entries: dict[str, Entry] = defaultdict(Entry)
    lists, groups = [], []
    entry, header, in_recipe, is_target = Entry(), "", False, True
    for line in text.split("\n"):
        if in_recipe and line:
            entry.length += 1
            entry.names_target |= "$@" in line
            entry.takes_all |= bool(all_prerequisites.search(line.replace("$$", "")))
            entry.ignores_errors |= line.lstrip("\t @+").startswith("-")
            entry.configures |= "./config.status" in line
        elif not line.startswith("#"):
            header, in_recipe, is_target = line, False, is_target or not line
        elif line == "# Not a target:":
            is_target = False
        elif line.startswith("#  "):
            if rule := _RULE.fullmatch(header):
                entry, header = entries[rule[1]], ""
                entry.always |= rule[2] == "::" and not rule[3]
                entry.is_target |= is_target
                lists.append((entry, rule[3] or ""))
            if recipe := _RECIPE.fullmatch(line):
                in_recipe = True
                if not entry.line:
                    entry.file, entry.line = recipe[1] or "", int(recipe[2] or 0)
            elif line.startswith("#  Also makes:"):
                groups.append((entry, line.partition(":")[2]))
            entry.phony |= line.startswith("#  Phony target")
            entry.intermediate |= line == "#  File is an intermediate prerequisite."
            entry.wanted |= line == "#  File has been updated."
    for entry, listed in lists:
        normal, _, order_only = f" {listed}".partition(" | ")
        entry.prerequisites += _names(normal, entries)
        entry.order_only += _names(order_only, entries)
    for entry, listed in groups:
        entry.also_makes += _names(listed, entries)
    return dict(entries)


def _names(listed: str, known: Container[str]) -> Iterator[str]:
    """make does not escape a space in a name, so words that are no name are joined until they are one."""
    words, start = [word for word in listed.split(" ") if word], 0
    while start < len(words):
        end = start + 1
        if words[start] not in known:
            ends = range(start + 2, min(start + 8, len(words)) + 1)
            end = next((end for end in ends if " ".join(words[start:end]) in known), end)
        yield " ".join(words[start:end])
        start = end
