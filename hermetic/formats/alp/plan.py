"""An alp build plan, checked, with its tokens replaced and its paths relative to the project root."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass

from hermetic import STORE_FOLDER
from hermetic.formats.alp.document import JsonNode
from hermetic.graph import OUT_FOLDER
from hermetic.probe import Probe
from paths import below

SCHEMA_VERSION = 1
TOKENS = ("SDK_ROOT", "PROJECT_ROOT", "PYTHON", "TOOLCHAIN_ROOT")

_TOKEN = re.compile(r"\$\{([^${}]*)\}")
_DEFAULT_POLICY = {"unknownBackend": "fail", "missingTool": "skip", "nullCommand": "skip"}
_RESERVED = frozenset((".git", STORE_FOLDER, OUT_FOLDER))


@dataclass(frozen=True)
class Command:
    tool: str
    args: tuple[str, ...]
    cwd: str


@dataclass(frozen=True)
class Slice:
    core: str
    line: int
    backend: str
    build_dir: str
    commands: tuple[Command, ...]  # `command`, then `postCommands`; none if `command` is null
    env: Mapping[str, str]
    env_append: Mapping[str, list[str]]


class Plan:
    def __init__(self, top: JsonNode, probe: Probe, root: str, tokens: Mapping[str, str]) -> None:
        self._probe = probe
        self._root = root
        self._tokens = tokens
        self.tokens_used: dict[str, int] = {}  # each with the line of its first use
        _check_version(top["schemaVersion"])
        self._tokened = _choice(top["planPathMode"], ("tokened",)) is not None
        self.sku = self._text(top["sku"])
        self.board = self._text(top["boardYaml"])
        self.build_root = self._text(top["buildRoot"])
        self.policy = {
            case: _choice(top["executionPolicy"][case], ("skip", "fail")) or default
            for case, default in _DEFAULT_POLICY.items()
        }
        if top["slices"].value is None:
            raise top["slices"].error("is missing; give an array")
        self.artefacts: dict[str, bytes] = {}
        self._artefact_nodes: dict[str, JsonNode] = {}
        self.shared = [self._artefact(node) for node in top["sharedArtefacts"].items]
        nodes = top["slices"].items
        self.slices = [self._slice(node) for node in nodes]
        self._check_overlaps(nodes)
        self.warnings = [_warning(node) for node in top["warnings"].items]

    def _slice(self, node: JsonNode) -> Slice:
        core = self._text(node["coreId"])
        if not core:
            raise node["coreId"].error("is empty; name the core")
        if node["appDir"].value is not None:
            self._text(node["appDir"])
        for artefact in node["configArtefacts"].items:
            self._artefact(artefact)
        after = [self._command(each) for each in node["postCommands"].items]
        return Slice(
            core,
            node.line,
            self._text(node["backend"]),
            self._path(node["buildDir"]),
            () if node["command"].value is None else (self._command(node["command"]), *after),
            {name: self._text(value) for name, value in _variables(node["env"]).items()},
            {
                name: [self._text(value) for value in values.items]
                for name, values in _variables(node["envAppendPath"]).items()
            },
        )

    def _command(self, node: JsonNode) -> Command:
        tool = _checked(node["tool"], node["tool"].string())
        if not tool:
            raise node["tool"].error("is empty; name a program")
        return Command(tool, tuple(map(self._text, node["args"].items)), self._path(node["cwd"], True))

    def _artefact(self, node: JsonNode) -> str:
        path, contents = self._path(node["path"]), node["contents"]
        self.artefacts[path] = _encoded(contents, self._replaced(contents, keep_unknown=True))
        self._artefact_nodes[path] = node["path"]
        return path

    def _text(self, node: JsonNode) -> str:
        return _checked(node, self._replaced(node))

    def _replaced(self, node: JsonNode, keep_unknown: bool = False) -> str:
        def value(token: re.Match[str]) -> str:
            if token[1] in TOKENS:
                self.tokens_used.setdefault(token[1], node.line)
            elif not keep_unknown:
                raise node.error(f"holds the unknown token {token[0]}; the tokens are {', '.join(TOKENS)}")
            return self._tokens.get(token[1], token[0]) if token[1] in TOKENS else token[0]

        return _TOKEN.sub(value, node.string()) if self._tokened else node.string()

    def _path(self, node: JsonNode, may_be_root: bool = False) -> str:
        text = self._text(node)
        path = below(self._probe.realpath(os.path.join(self._root, text)), self._root)
        if path is None:
            raise node.error(f"is {text}, which leads out of the project root {self._root}; keep it inside")
        if not (path or may_be_root) or not _RESERVED.isdisjoint(path.split("/")):
            raise node.error(f'is "{text}", which a build may not write; give a path under build/')
        return path

    def _check_overlaps(self, nodes: list[JsonNode]) -> None:
        cores: dict[str, Slice] = {}
        folders: dict[str, Slice] = {}
        for node, each in sorted(
            zip(nodes, self.slices, strict=True), key=lambda pair: len(pair[1].build_dir)
        ):
            if (first := cores.setdefault(each.core, each)) is not each:
                raise node["coreId"].error(
                    f"is a duplicate: line {first.line} is {each.core} too; rename one"
                )
            if other := next(filter(None, map(folders.get, lineage(each.build_dir))), None):
                problem = f"is a duplicate output: {other.core} builds in {other.build_dir}"
                raise node["buildDir"].error(f"{problem}; give each slice a folder of its own")
            folders[each.build_dir] = each
        needed = [*folders, *map(os.path.dirname, self.artefacts)]
        needed += [command.cwd for each in self.slices for command in each.commands]
        if clashes := self.artefacts.keys() & {folder for path in needed for folder in lineage(path)}:
            path = min(clashes)
            raise self._artefact_nodes[path].error(f"is {path}, which the plan also needs as a folder")


def lineage(path: str) -> list[str]:
    """`path` and the folders above it."""
    return [path, *(path[: slash.start()] for slash in re.finditer("/", path))]


def _check_version(node: JsonNode) -> None:
    if node.value is None:
        raise node.error("is missing, so this is no alp build plan")
    if type(node.value) not in (int, float):
        raise node.error(f"is {node.value!r:.40}; it must be the number {SCHEMA_VERSION}")
    if node.value != SCHEMA_VERSION:
        problem = f"is {node.value!r:.40}, but hermetic reads only version {SCHEMA_VERSION}"
        raise node.error(f"{problem}; use a hermetic and an SDK that agree")


def _choice(node: JsonNode, choices: tuple[str, ...]) -> str | None:
    if node.value is not None and node.value not in choices:
        raise node.error(f"is {node.value!r:.40}; it must be {' or '.join(choices)}, or left out")
    return node.string("") or None


def _variables(node: JsonNode) -> dict[str, JsonNode]:
    for name, value in node.members.items():
        if not _checked(value, name) or "=" in name:
            raise value.error('cannot be a variable: its name is empty or holds "="')
    return node.members


def _warning(node: JsonNode) -> str:
    core = node["coreId"].string("")
    return f"[{node['code'].string()}] {core}{': ' if core else ''}{node['message'].string('')}"


def _checked(node: JsonNode, text: str) -> str:
    if b"\0" in _encoded(node, text):
        raise node.error("holds a NUL character, which no path or command can; remove it")
    return text


def _encoded(node: JsonNode, text: str) -> bytes:
    try:
        return text.encode("utf-8", "surrogateescape")
    except UnicodeEncodeError:
        raise node.error("holds half of a surrogate pair, which is not text; remove it") from None
