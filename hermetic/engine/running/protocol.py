"""Answers a running recipe's calls of `hermetic`, and notes each as a dependency."""

import os
from collections.abc import Awaitable, Callable

from hermetic import limits
from hermetic.engine.caching.requests import Found, Sources
from hermetic.engine.interfaces import Events
from hermetic.engine.recipe import hash_of, value_hash
from hermetic.engine.resolution import NeedError, Resolution
from hermetic.errors import did_you_mean
from hermetic.graph import Graph, Target, link_name
from hermetic.store.folders import Folders
from hermetic.store.objects import BLOB
from hermetic.store.traces import CONFIG, GLOB, NEED, SOURCE, Request
from paths import below, join, patterns
from sandbox import Answer
from sandbox.rules.layout import DEPS, OUT

_USAGE = """\
usage, in a recipe: hermetic config-get KEY [DEFAULT] | source [--id] PATH... | glob [-0] PATTERN
                    | need [--id] TARGET... | log TEXT | declare-output PATH"""


class CallError(Exception):
    def __init__(self, message: str, status: int = 1) -> None:
        super().__init__(message)
        self.status = status


def folder_name(target: str) -> str:
    name = link_name(target)
    return name if len(os.fsencode(name)) < 200 and not name.endswith("]") else hash_of(target)[:32]


def _flag(words: list[str], flag: str) -> tuple[bool, list[str]]:
    """The flag may come first or last; `--` ends the options."""
    if "--" in words:
        before, after = words[: words.index("--")], words[words.index("--") + 1 :]
        return flag in before, [word for word in before if word != flag] + after
    return flag in words, [word for word in words if word != flag]


def _lines(lines: list[str], end: str = "\n") -> bytes:
    return os.fsencode("".join(line + end for line in lines))


class Calls:
    def __init__(
        self,
        graph: Graph,
        folders: Folders,
        sources: Sources,
        events: Events,
        target: Target,
        need: Callable[[list[str]], Awaitable[list[Resolution]]],
        quiet: bool,
    ) -> None:
        self._graph = graph
        self._folders = folders
        self._sources = sources
        self._events = events
        self._target = target
        self._need = need
        self._quiet = quiet
        self._calls = 0
        self._declared = target.whole_deps
        self._granted: set[tuple[str, str, str]] = set()
        self.requests: list[Request] = []
        self.needed: list[str] = []
        self.expected: list[str] = []
        self.logged = bytearray()
        self.refusal: NeedError | None = None
        self.faults: list[str] = []

    async def answer(self, words: list[str], reply: Callable[[Answer], None]) -> None:
        try:
            reply(await self._dispatch(words))
        except CallError as error:
            reply(Answer(error.status, os.fsencode(f"hermetic: {error}\n")))
        except NeedError as error:
            self.refusal = self.refusal or error
            reply(Answer(1, os.fsencode(f"hermetic: {error}\n")))
        except OSError as error:
            self.faults.append(f"{error.filename}: {error.strerror}")
            reply(Answer(1, os.fsencode(f"hermetic: {self.faults[-1]}\n")))

    async def _dispatch(self, words: list[str]) -> Answer:
        match words:
            case ["config-get", key, *default] if len(default) <= 1:
                return self._config(key, default)
            case ["source" | "glob" | "need" as verb, *_] if self._target.in_place:
                raise CallError(f"{verb} is only for a manifest's recipes", 2)
            case ["source", *paths] if paths:
                return self._source(*_flag(paths, "--id"))
            case ["glob", *rest] if len((split := _flag(rest, "-0"))[1]) == 1:
                return self._glob(split[1][0], "\0" if split[0] else "\n")
            case ["need", *names] if names:
                return await self._needs(*_flag(names, "--id"))
            case ["log", *text]:
                return self._log(" ".join(text))
            case ["declare-output", *paths] if paths:
                self.expected += map(self._output, paths)
                return Answer(0)
        raise CallError(_USAGE, 2)

    def _config(self, key: str, default: list[str]) -> Answer:
        value = self._target.config.get(key)
        self.requests.append(Request(CONFIG, key, value_hash(value)))
        if value is None and not default:
            return Answer(1)
        return Answer(0, _lines([default[0] if value is None else value]))

    def _note(self, kind: str, key: str, found: Found) -> list[tuple[str, ...]]:
        """Add the request to the trace, and return what it grants. A check replays these in order."""
        if (kind, key, found.value) in self._granted:
            return []
        self._folders.store.put(BLOB, found.listing)
        self._granted.add((kind, key, found.value))
        self.requests.append(Request(kind, key, found.value))
        return [found.grants]

    def _rooted(self, path: str, cwd: str) -> str:
        plain = path if path.startswith("./!") else path.removeprefix("./") or "."  # `./!` escapes a pattern
        rooted = below(path, self._sources.mount) if path.startswith("/") else join(cwd, plain)
        if rooted is None or not path:
            raise CallError(f"{path!r} is not in the workspace")
        return rooted

    def _source(self, with_ids: bool, paths: list[str]) -> Answer:
        rooted = [self._rooted(path, self._target.cwd) for path in paths]
        founds = [self._sources.source(path) for path in rooted]
        grants = tuple(
            grant for pair in zip(rooted, founds, strict=True) for grant in self._note(SOURCE, *pair)
        )
        if problems := [
            f"hermetic: {p} {f.problem}" for p, f in zip(paths, founds, strict=True) if f.problem
        ]:
            return Answer(1, _lines(problems), grants)
        shown = [join(self._sources.mount, path) for path in rooted]
        lines = [
            f"{found.blob} {path}" if with_ids else path for path, found in zip(shown, founds, strict=True)
        ]
        return Answer(0, _lines(lines), grants)

    def _glob(self, pattern: str, end: str) -> Answer:
        cwd = self._target.cwd
        if problem := "is an exclusion" if pattern.startswith("!") else patterns.problem(pattern):
            raise CallError(f"the pattern {pattern!r} {problem}")
        rooted = self._rooted(pattern, patterns.escape(cwd))
        found = self._sources.glob(rooted)
        matches = [below(path, cwd) or path for path in found.matches]
        return Answer(0, _lines(matches, end), tuple(self._note(GLOB, rooted, found)))

    async def _needs(self, with_ids: bool, names: list[str]) -> Answer:
        known = self._graph.targets
        for name in names:
            if name not in known:
                raise NeedError(
                    f"it needs {name}, which is not a target{did_you_mean(name, known)}", failed=True
                )
        self.needed += names
        resolutions = await self._need(names)
        self._calls += 1
        lines, attached = [], []
        for name, resolution in zip(names, resolutions, strict=True):
            assert resolution.tree
            if name not in self._declared:
                self.requests.append(Request(NEED, name, resolution.tree, self._calls))
            attached.append((folder_name(name), self._folders.path(resolution.tree)))
            lines.append(f"{resolution.tree} " * with_ids + f"{DEPS}/{folder_name(name)}")
        return Answer(0, _lines(lines), deps=tuple(attached))

    def _log(self, text: str) -> Answer:
        if len(self.logged) < limits.LOG_BYTES:
            if len(self.logged) + len(_lines([text])) >= limits.LOG_BYTES:
                text += "\n[hermetic: further messages cut here]"
            self.logged += _lines([text])
            if not self._quiet:
                self._events.message(self._target.name, text)
        return Answer(0)

    def _output(self, path: str) -> str:
        inner = below(os.path.normpath(os.path.join(OUT, path)), OUT)
        if not inner:
            raise CallError(f"{path!r} is not inside $HERMETIC_OUT")
        return inner
