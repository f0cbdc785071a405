"""make's command line, as far as hermetic has to understand it. make itself gets it untouched."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

_NEEDS_VALUE = "CEfIoW"
_LONG = {
    "always-make": "B",
    "assume-new": "W",
    "assume-old": "o",
    "directory": "C",
    "dry-run": "n",
    "eval": "E",
    "file": "f",
    "help": "h",
    "include-dir": "I",
    "jobs": "j",
    "jobserver-auth": "j",
    "jobserver-fds": "j",
    "jobserver-style": "j",
    "just-print": "n",
    "load-average": "l",
    "makefile": "f",
    "max-load": "l",
    "new-file": "W",
    "old-file": "o",
    "output-sync": "O",
    "question": "q",
    "recon": "n",
    "shuffle": "O",
    "touch": "t",
    "version": "v",
    "what-if": "W",
    "debug": "d",
    "trace": "d",
}
_SCHEDULING = "jlOd"  # these change when commands run, or what make says about it, but not the commands
_BUILDS_NOTHING = frozenset("hnqtv")


class Option(NamedTuple):
    letter: str  # "" for a goal, a variable, or a long option that is of no concern here
    value: str
    words: tuple[str, ...]


def options(words: Sequence[str]) -> Iterator[Option]:
    rest = list(reversed(words))
    while rest:
        word = rest.pop()
        if word == "--":
            yield Option("", "", (word, *reversed(rest)))
            return
        if word.startswith("--"):
            name, equals, value = word[2:].partition("=")
            letters = {letter for long, letter in _LONG.items() if long.startswith(name)}
            letter = _LONG.get(name) or (letters.pop() if len(letters) == 1 else "")
            more = [] if equals else _value_after(letter, rest)
            yield Option(letter, "".join(more) or value, (word, *more))
        elif word.startswith("-") and word != "-":
            for index, letter in enumerate(word[1:], 2):
                if letter not in _NEEDS_VALUE + "jlO":
                    yield Option(letter, "", (f"-{letter}",))
                    continue
                more = [] if word[index:] else _value_after(letter, rest)
                yield Option(letter, "".join(more) or word[index:], (f"-{word[index - 1 :]}", *more))
                break
        else:
            yield Option("", "", (word,))


def _value_after(letter: str, rest: list[str]) -> list[str]:
    is_number = letter in ("j", "l") and rest and re.fullmatch(r"[\d.]+", rest[-1])
    return [rest.pop()] if rest and letter and (letter in _NEEDS_VALUE or is_number) else []


def _flags(value: str) -> list[str]:
    """The words of MAKEFLAGS, still escaped. The first needs no dash."""
    words = re.findall(r"(?:[^\s\\]|\\.?)+", value, re.S)
    if words and not (words[0].startswith("-") or "=" in words[0]):
        words[0] = f"-{words[0]}"
    return words


class Arguments:
    def __init__(self, words: Sequence[str], environment: Mapping[str, str], cwd: str) -> None:
        self._given = list(options(words[1:]))
        self._inherited = {name: list(options(_flags(environment.get(name, "")))) for name in _FLAG_VARIABLES}
        self.letters = {each.letter for group in (self._given, *self._inherited.values()) for each in group}
        self.folder = os.path.realpath(os.path.join(cwd, *self._values("C")))

    def _values(self, letter: str) -> list[str]:
        return [each.value for each in self._given if each.letter == letter]

    @property
    def can_be_followed(self) -> bool:
        """Not if it builds nothing, or reads its makefile from a stream, which can be read only once."""
        files = (name if name == "-" else os.path.join(self.folder, name) for name in self._values("f"))
        is_stream = any(file.startswith(("/dev/", "/proc/")) or not os.path.isfile(file) for file in files)
        return not is_stream and self.letters.isdisjoint(_BUILDS_NOTHING) and os.path.isdir(self.folder)

    @property
    def serial_words(self) -> list[str]:
        return _serial(self._given)

    @property
    def serial_flags(self) -> dict[str, str]:
        return {name: " ".join(_serial(group)) for name, group in self._inherited.items()}


_FLAG_VARIABLES = ("MAKEFLAGS", "GNUMAKEFLAGS")


def _serial(group: list[Option]) -> list[str]:
    return [word for each in group if not (each.letter and each.letter in _SCHEDULING) for word in each.words]
