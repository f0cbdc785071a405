"""Learns a make's rules and commands: the same make is run on the side, and each command is only noted.

What it says is remembered for as long as the files and variables that it used stay the same. A survey can
call for an added run. No cache hit rests on one, since a hit goes by the command that make really starts.
"""

import os
import re
import threading
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import cache, partial
from itertools import chain, islice
from typing import Any, NamedTuple

from hermetic.boundary.host import searched_by
from hermetic.make import conventions, database
from hermetic.make.arguments import Arguments
from hermetic.make.database import Entry, Printed
from hermetic.probe import Probe, digest_of
from hermetic.steps import facts, names, variables
from hermetic.steps.launch import NATIVE, TOOL_VARIABLE, memory_file, tool_setting
from hermetic.steps.session import Session
from hermetic.steps.step import Start
from hermetic.steps.wire import messages_in, words_of
from hermetic.steps.workspace import Workspace
from hermetic.store import memo
from sandbox.observed.journal import Journal, Settings

_VERSION = 2
# A build changes what make sees. The survey from before it is kept too, for the next clean checkout.
_LATEST, _EARLIER = "", "-earlier"
_PATIENCE = 300  # seconds
_MOST_RETRIES = 10
_FATAL = re.compile(r"(?m)^(.+?):(\d+): \*\*\* ")
_FOLDER_ABOVE = re.compile(r"""(?:make\b[^;&|]* -C *|\bcd +)["']?(\.\.[^\s;&|"']*)""")

_Environment = tuple[dict[str, str], variables.Redactor]  # with the hashes of what the makefile sets


class Command(NamedTuple):
    words: tuple[str, ...]
    environment: bytes


@dataclass
class Survey:
    folder: str
    makefiles: list[str]  # the main one comes first
    goals: list[str]
    generator: str  # "CMake", "Automake", "Autoconf" or ""
    source_folders: list[str]  # that the makefiles name
    searched: list[str]  # by its compilers
    entries: dict[str, Entry]
    # Only a survey that has just been made has these.
    commands: dict[str, list[Command]] | None = None
    errors: str = ""


@dataclass
class _Memo:
    survey: Survey
    facts: dict[str, str]
    variables: dict[str, str]
    programs: list[str]
    hashes: dict[str, Any] = field(default_factory=dict)
    saved_as: str = ""


class Surveyor:
    def __init__(self, session: Session, program: str, stores: Sequence[str]) -> None:
        self._session = session
        self._program = program
        # $(MAKE) expands to this. No makefile would spell it so, and so it shows which recipes start make.
        self._marker = f"{os.path.dirname(program)}/./{os.path.basename(program)}"
        self._stores = list(stores)
        self._probe = Probe()
        self._disk = facts.Facts(self._probe, "")
        self._mentions = variables.Mentions({})
        self._memos: dict[str, _Memo] = {}
        self._lock = threading.Lock()

    def look_in(self, store: str) -> None:
        self._stores = [store]

    def survey(self, start: Start, fresh: bool = False) -> Survey:
        arguments = Arguments(start.words, start.environment, start.cwd)
        environment = start.environment | arguments.serial_flags
        settings = [environment.get(name) for name in ("MAKEFLAGS", "GNUMAKEFLAGS", "MAKELEVEL")]
        request = _VERSION, self._program, start.cwd, start.words[0], arguments.serial_words, settings
        key = digest_of(ascii(request).encode())
        recalled = (self._recall(key + slot) for slot in (_LATEST, _EARLIER) if not fresh)
        candidates = (each for each in chain([self._memos.get(key)], recalled) if each)
        usable = (each for each in candidates if each.survey.commands is not None or not fresh)
        known = next((each for each in usable if self._holds(each, environment)), None)
        known = known or self._make(start, arguments, environment, is_glance=not fresh)
        with self._lock:
            if (earlier := self._memos.get(key)) and earlier.facts != known.facts:
                self._memos.setdefault(key + _EARLIER, earlier)
            self._memos[key] = known
        return known.survey

    def _recall(self, name: str) -> _Memo | None:
        for store in self._stores:
            if stored := memo.load(memo.path_of(store, f"survey/{name}")):
                *head, entries = stored[0]
                survey = Survey(*head, entries={name: Entry(**each) for name, each in entries.items()})  # type: ignore[misc]
                self._probe.hashes = stored[4] | self._probe.hashes
                return _Memo(survey, stored[1], stored[2], stored[3], stored[4], saved_as=name)
        return None

    def save(self, workspace: Workspace) -> None:
        """A store is not made for this alone."""
        for name, known in self._memos.items() if workspace.has_store and not workspace.options.plan else ():
            hashes = {
                path: self._probe.hashes[path] for path in known.facts.keys() & self._probe.hashes.keys()
            }
            if known.saved_as != name or hashes != known.hashes:
                *head, entries, _, _ = vars(known.survey).values()
                survey = (*head, {name: vars(entry) for name, entry in entries.items()})
                with workspace.writing() as store:
                    store.remember(
                        f"survey/{name}", (survey, known.facts, known.variables, known.programs, hashes)
                    )
                known.saved_as, known.hashes = name, hashes

    def _holds(self, known: _Memo, environment: Mapping[str, str]) -> bool:
        for key in self._disk.broken(known.facts):
            now = self._disk.now(key) if key[0] == facts.LISTING else ""
            differing = {*now.split("\0")} ^ {*known.facts[key].split("\0")}
            if not (now and all(map(names.TOOLS_OWN.fullmatch, differing))):
                return False
        differing = {*variables.differing(known.variables, variables.hashes(environment))} - {"MFLAGS"}
        if not differing:
            return True
        read = variables.files_read(known.facts)
        programs = {path: read.pop(path) for path in list(read) if path.startswith(names.SYSTEM_FOLDERS)}
        return not any(
            self._mentions.named(differing, "", read, [variables.FileSet("", programs)], known.programs)
        )

    def _make(
        self, start: Start, arguments: Arguments, environment: dict[str, str], is_glance: bool
    ) -> _Memo:
        """A glance runs no $(shell) of a recipe, which may be slow. That will do if all rules are phony."""
        spared: list[str] = []
        for _ in range(_MOST_RETRIES):
            words = [*(f"--old-file={name}" for name in spared), *arguments.serial_words]
            output, errors, listed, journal = self._run(
                words, start.cwd, environment, arguments.folder, is_glance
            )
            printed, commands = database.parse(output), defaultdict[str, list[Command]](list)
            for target, command, block in messages_in(listed):
                commands[os.fsdecode(target)].append(Command(words_of(command), block))
            makes_files = not all(printed.entries.get(name, Entry()).phony for name in commands if name)
            if commands.pop("", None) and (makes_files or errors or ".SECONDEXPANSION" in printed.entries):
                is_glance = False
                continue
            # make would not expand a recipe whose target is up to date, and it may hold $(error).
            failing = (name for name in _failing(printed, errors) if name not in commands)
            if not (more := {*failing, *_found_by_vpath(printed, commands, arguments.folder)} - {*spared}):
                break
            spared += sorted(more)
        environments, own = cache(partial(_environment, environment)), dict[bytes, bytes]()
        for name, lines in commands.items():
            entry = printed.entries.setdefault(name, Entry(is_target=True, wanted=True))
            entry.length = entry.length or 1
            entry.starts_make = any(self._marker in word for line in lines for word in line.words)
            lines[:] = (self._unmarked(line, start, own) for line in lines)
            _describe(entry, lines, environments)
        survey = _survey(printed, arguments.folder, dict(commands), errors)
        return _Memo(survey, self._facts(journal), variables.hashes(environment), sorted(journal.programs))

    def _unmarked(self, line: Command, start: Start, known: dict[bytes, bytes]) -> Command:
        """As the make itself would start it."""
        if line.environment not in known:
            environment = variables.parse(line.environment)
            if environment.pop("LANGUAGE", None) and "LANGUAGE" in start.environment:
                environment["LANGUAGE"] = start.environment["LANGUAGE"]
            marker, make = os.fsencode(self._marker), os.fsencode(start.words[0])
            known[line.environment] = variables.block_of(environment).replace(marker, make)
        return Command(
            tuple(word.replace(self._marker, start.words[0]) for word in line.words), known[line.environment]
        )

    def _run(
        self, words: list[str], cwd: str, environment: Mapping[str, str], folder: str, is_glance: bool
    ) -> tuple[str, str, bytes, Journal]:
        """Its output, its errors, the commands that it would have started, and what it looked at."""
        files = tuple(memory_file("survey") for _ in range(3))
        try:
            setting = tool_setting(self._program, "glance" if is_glance else "survey", str(files[2]))
            environment = {**environment, "LANGUAGE": "C", TOOL_VARIABLE: setting}
            words = [f"{NATIVE}/bin/make", "--always-make", "--print-data-base", "--keep-going", *words]
            view = Settings((folder,), "/nowhere")
            with self._session.on_the_side(
                words, cwd, environment, view, "", files, _PATIENCE, name=self._marker
            ) as ran:
                output, errors, listed = (os.pread(file, os.fstat(file).st_size, 0) for file in files)
                return os.fsdecode(output), os.fsdecode(errors), listed, ran.journal
        finally:
            for file in files:
                os.close(file)

    def _facts(self, journal: Journal) -> dict[str, str]:
        known = {facts.LISTING + folder: facts.listing(listed) for folder, listed in journal.listed.items()}
        for path, found in journal.found.items():
            how = facts.READ if path in journal.read else facts.EXISTS
            known[path] = (
                self._disk.of(path, found.mode, found.stamp, found.link, how) if found else facts.ABSENT
            )
        return {key: value for key, value in known.items() if "/.hermetic/" not in f"{key}/"} or {
            "/": facts.UNKNOWN
        }


def _failing(printed: Printed, errors: str) -> Iterator[str]:
    for file, line in _FATAL.findall(errors):
        for name, entry in printed.entries.items():
            if entry.file == file and entry.line <= int(line) < entry.line + entry.length:
                yield name


def _found_by_vpath(printed: Printed, targets: Iterable[str], folder: str) -> Iterator[str]:
    """A shipped copy of a target stands in for it, unless make is told to remake everything."""
    for name in targets if printed.searched else ():
        if not (printed.entries.get(name, Entry()).phony or os.path.lexists(os.path.join(folder, name))):
            places = (
                folders
                for pattern, folders in printed.searched
                if fnmatchcase(name, pattern.replace("%", "*"))
            )
            copies = (f"{place}/{name}" for folders in places for place in folders.split(":"))
            yield from islice((copy for copy in copies if os.path.exists(os.path.join(folder, copy))), 1)


def _is_shell(words: tuple[str, ...]) -> bool:
    return words[0].endswith("sh") and words[1:-1] == ("-c",)


def _describe(entry: Entry, lines: list[Command], known: Callable[[bytes], _Environment]) -> None:
    entry.variables, redact = known(lines[0].environment)
    entry.digest = digest_of(ascii([line.words for line in lines]).encode())
    entry.text = redact(
        "\n".join(line.words[-1] if _is_shell(line.words) else " ".join(line.words) for line in lines)
    )
    entry.commands = len(lines)


def _environment(given: Mapping[str, str], block: bytes) -> _Environment:
    environment = variables.parse(block)
    own = (name for name, value in environment.items() if given.get(name) != value and name != "LANGUAGE")
    kept = {name: environment[name] for name in own if not names.PASSING_VARIABLES.fullmatch(name)}
    return variables.hashes(kept), variables.Redactor(environment)


def _survey(printed: Printed, folder: str, commands: dict[str, list[Command]], errors: str) -> Survey:
    scripts = [f" {' '.join(line.words)}" for lines in commands.values() for line in lines]
    above = [path for script in scripts if ".." in script for path in _FOLDER_ABOVE.findall(script)]
    named = [printed.variables.get(name, "") for name in conventions.SOURCE_FOLDERS]
    searched = searched_by([*scripts, *(f" {printed.variables[name]}" for name in printed.defined)])

    def folders(paths: list[str]) -> list[str]:
        return sorted(
            filter(os.path.isdir, {os.path.realpath(os.path.join(folder, path)) for path in paths if path})
        )

    return Survey(
        folder,
        printed.names("MAKEFILE_LIST"),
        printed.names("MAKECMDGOALS") or printed.names(".DEFAULT_GOAL"),
        conventions.generator(printed, folder),
        folders([*above, *named]),
        folders(searched),
        {name: entry for name, entry in printed.entries.items() if entry.is_target or entry.wanted},
        commands,
        errors,
    )
