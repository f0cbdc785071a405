"""Reads a ninja file, and those that it includes, into edges."""

import os
import re
from collections.abc import Callable, Iterator

from hermetic import limits
from hermetic.errors import FileError, did_you_mean
from hermetic.ninja.file.edges import NinjaFile
from hermetic.ninja.file.scope import Edge, Rule, Scope
from hermetic.ninja.file.syntax import NinjaError, canonical, logical_lines, template, words

_NEWEST_VERSION = (1, 13)
_RULE_KEYS = frozenset(
    ("command", "depfile", "deps", "description", "dyndep", "generator", "msvc_deps_prefix", "pool", "restat")
) | {"rspfile", "rspfile_content"}
_SEPARATORS = ("|", "||", "|@")
_LEAST_REREAD = 512  # what including a file again costs, however short it is

_GAP = r"(?: |\$\n)*+"
_BINDING = re.compile(rf"{_GAP}([\w.-]+){_GAP}={_GAP}", re.ASCII)
_KEYWORD = re.compile(r"(build|rule|pool|default|include|subninja)(?![\w.-])", re.ASCII)
_NAME = re.compile(rf"{_GAP}([\w.-]+){_GAP}", re.ASCII)

Line = tuple[int, str]
Reader = Callable[[str], str | None]  # a path -> its text, or None if it is no regular file


def parse(file: str, text: str, folder: str, realpath: Callable[[str], str], read: Reader) -> NinjaFile:
    """`folder` is where ninja would run. Raises FileError."""
    parsed = NinjaFile(file, folder)
    _Parser(parsed, realpath, read).parse(realpath(file), text, parsed.top)
    return parsed


class _Parser:
    def __init__(self, parsed: NinjaFile, realpath: Callable[[str], str], read: Reader) -> None:
        self._parsed = parsed
        self._realpath = realpath
        self._read = read
        self._texts: dict[str, str] = {}  # of every included file
        self._open: list[str] = []
        self._reread = 0
        self._line = 0  # the one that an error is about

    def parse(self, file: str, text: str, scope: Scope) -> None:
        self._open.append(file)
        try:
            for (self._line, head), block in _statements(text):
                self._statement(head, block, scope)
        except NinjaError as error:
            raise FileError(file, self._line, str(error)) from None
        self._open.pop()

    def _statement(self, head: str, block: list[Line], scope: Scope) -> None:
        found = _KEYWORD.match(head)
        keyword, rest = (found[0], head[found.end() :]) if found else (None, head)
        if keyword == "build":
            self._build(words(rest), block, scope)
        elif keyword == "rule":
            self._rule(_name(keyword, rest), block, scope)
        elif keyword == "pool":
            self._pool(_name(keyword, rest), block, scope)
        elif block or head[0] == " ":
            self._line = self._line if head[0] == " " else block[0][0]
            raise NinjaError("unexpected indent; only the variables of a rule, build or pool are indented")
        elif keyword == "default":
            for path in self._paths(_plain_words(keyword, rest), scope):
                self._parsed.defaults.setdefault(path, (self._open[-1], self._line))
        elif keyword:
            name, *others = _plain_words(keyword, rest)
            if others:
                raise NinjaError(f'{keyword} takes one file; write a space in its name as "$ "')
            self._include(self._expand(name, scope), scope if keyword == "include" else Scope(scope))
        else:
            name, text = _binding(head)
            scope.values[name] = value = self._expand(text, scope)
            if name == "ninja_required_version":
                _check_version(value)

    def _bindings(self, block: list[Line]) -> Iterator[tuple[str, str]]:
        head = self._line
        for self._line, text in block:
            yield _binding(text)
        self._line = head

    def _rule(self, name: str, block: list[Line], scope: Scope) -> None:
        if name in scope.rules:
            raise NinjaError(f"duplicate rule {name}; rename one")
        rule = scope.rules[name] = Rule(name)
        for key, text in self._bindings(block):
            if key not in _RULE_KEYS:
                raise NinjaError(f"a rule cannot set {key}{did_you_mean(key, _RULE_KEYS)}")
            rule.bindings[key] = template(text)
        if not any(rule.bindings.get("command", ())):
            raise NinjaError(f'rule {name} has no command; add an indented "command = ..."')
        if ("rspfile" in rule.bindings) != ("rspfile_content" in rule.bindings):
            raise NinjaError(f"rule {name} needs both rspfile and rspfile_content, or neither")

    def _pool(self, name: str, block: list[Line], scope: Scope) -> None:
        if name in self._parsed.pools:
            raise NinjaError(f"duplicate pool {name}; rename one")
        for key, text in self._bindings(block):
            depth = self._expand(text, scope).strip()
            if key != "depth" or not re.fullmatch("[0-9]{1,9}", depth):
                raise NinjaError('a pool takes only "depth = N", with a whole number')
            self._parsed.pools[name] = int(depth)
        if name not in self._parsed.pools:
            raise NinjaError(f'pool {name} has no depth; add an indented "depth = N"')

    def _build(self, line: list[str], block: list[Line], scope: Scope) -> None:
        colon = line.index(":") if line.count(":") == 1 else 0
        if not colon or colon + 1 == len(line):
            raise NinjaError('expected "build OUTPUTS: RULE INPUTS"; write a colon in a path as "$:"')
        # A continuation ends the rule's name, though it would not end a path.
        name, _, first_input = line[colon + 1].partition("$\n")
        inputs = [*words(first_input), *line[colon + 2 :]] if first_input else line[colon + 2 :]
        rule = scope.rule(name)
        if not rule:
            raise NinjaError(f"unknown rule {name}; define it first{did_you_mean(name, scope.rules)}")
        if block:  # one binding of an edge cannot see another, but its paths see them all
            scope = Scope(scope, {key: self._expand(text, scope) for key, text in self._bindings(block)})
        groups = _groups(line[:colon], _SEPARATORS[:1]) + _groups(inputs, _SEPARATORS)
        paths = [self._paths(group, scope) if group else group for group in groups]
        edge = Edge(self._open[-1], self._line, rule, scope, paths)
        if not edge.outputs:
            raise NinjaError("this build statement has no output; name one before the colon")
        edge.pool = self._parsed.expander.binding(edge, "pool").rstrip()
        if edge.pool and edge.pool not in self._parsed.pools:
            raise NinjaError(f"unknown pool {edge.pool}; define it first")
        self._parsed.add(edge)

    def _include(self, name: str, scope: Scope) -> None:
        file = self._realpath(os.path.join(self._parsed.folder, name))
        if file in self._open:
            cycle = " -> ".join(os.path.relpath(each, self._parsed.folder) for each in [*self._open, file])
            raise NinjaError(f"a file includes itself: {cycle}; remove this line")
        if len(self._open) > limits.NINJA_INCLUDE_DEPTH:
            raise NinjaError(f"includes nest more than {limits.NINJA_INCLUDE_DEPTH} deep; flatten them")
        if file in self._texts:
            self._reread += max(len(self._texts[file]), _LEAST_REREAD)
            if self._reread > limits.NINJA_REREAD_CHARACTERS:
                raise NinjaError(f"{name} is included too many times; include it once, at the top")
        elif (text := self._read(file)) is not None:
            self._texts[file] = text
            self._parsed.included.append(file)
        else:
            raise NinjaError(f"cannot include {name}: there is no such file in {self._parsed.folder}")
        self.parse(file, self._texts[file], scope)

    def _expand(self, text: str, scope: Scope) -> str:
        return self._parsed.expander.expand(template(text), scope.value) if "$" in text else text

    def _paths(self, line: list[str], scope: Scope) -> list[str]:
        paths = [self._expand(word, scope) if "$" in word else word for word in line]
        if not all(paths):
            raise NinjaError(f"the path {line[paths.index('')]} is empty; set the variable first")
        return [canonical(path) for path in paths]


def _statements(text: str) -> Iterator[tuple[Line, list[Line]]]:
    """Each line that starts in the first column, with the indented lines below it."""
    head: Line | None = None
    block: list[Line] = []
    for line in logical_lines(text):
        if head and line[1][0] in " \t":
            block.append(line)
            continue
        if head:
            yield head, block
        head, block = line, []
    if head:
        yield head, block


def _binding(text: str) -> tuple[str, str]:
    found = _BINDING.match(text)
    if not found and "\t" in text.partition("=")[0]:
        raise NinjaError("ninja allows no tab here; use spaces")
    if not found:
        raise NinjaError(f'expected a statement or "NAME = VALUE", not {text.strip()[:40]!r}')
    return found[1], text[found.end() :]


def _name(keyword: str, text: str) -> str:
    found = _NAME.fullmatch(text)
    if not found:
        raise NinjaError(f'expected "{keyword} NAME", with letters, digits, "_", "." or "-" in the name')
    return found[1]


def _plain_words(keyword: str, text: str) -> list[str]:
    found = words(text)
    if not found or any(word in (":", *_SEPARATORS) for word in found):
        raise NinjaError(f'expected "{keyword} PATH"; write a colon in a path as "$:"')
    return found


def _groups(line: list[str], separators: tuple[str, ...]) -> list[list[str]]:
    """The words before any separator, and those after each."""
    groups: list[list[str]] = [[] for _ in range(len(separators) + 1)]
    current = 0
    for word in line:
        if word[0] != "|":
            groups[current].append(word)
        elif word in separators[current:]:
            current = separators.index(word) + 1
        else:
            raise NinjaError(f'"{word}" is out of place in "build OUT | OUT: RULE IN | IN || IN |@ CHECK"')
    return groups


def _check_version(wanted: str) -> None:
    version = re.match(r"(\d{1,9})\.?(\d{0,9})", wanted)
    if version and (int(version[1]), int(version[2] or 0)) > _NEWEST_VERSION:
        newest = ".".join(map(str, _NEWEST_VERSION))
        raise NinjaError(f"needs ninja {wanted}, but hermetic reads the syntax only up to {newest}")
