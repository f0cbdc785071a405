"""The steps of a random project: what each kind does, and what a step reads.

Whenever a step runs, it prints its facts: its command, its variables and all that it has read.

    @ s3 command=5f0c CFLAGS=-O2 src/a=one out/s1=829411 src/optional=

Every file that a step reads holds one word, and an absent file gives none. The target gets a checksum of
the facts. `facts_now` works out the same line without running anything, which tells whether a step is stale.
"""

import os
import re
import zlib
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple


class Added(Enum):
    """When hermetic adds a run for a kind of step."""

    WHEN_STALE = auto()
    FOR_ITS_COMMAND = auto()  # it reads and declares no file
    NEVER = auto()  # it has an effect, or is phony
    PERHAPS = auto()  # hermetic is free to take it for a step with an effect


class Kind(NamedTuple):
    write: str = "echo $sum > {t}"  # {t} is the target
    then: tuple[str, ...] = ()  # further lines of the recipe
    side: tuple[str, ...] = ()  # the endings of what else it leaves beside its target
    added: Added = Added.WHEN_STALE


_IF_BROKEN = "case $facts in *broken*) echo $sum > {t}.failure; %s exit 1;; esac; echo $sum > {t}"
KINDS = {
    "ordinary": Kind(),
    "same-output": Kind("echo same > {t}"),
    "keeps-its-time": Kind("echo $((sum % 2)) > {t}.new; cmp -s {t}.new {t} || cp {t}.new {t}; rm {t}.new"),
    "renamed": Kind("echo $sum > {t}.new; mv {t}.new {t}"),
    "forced": Kind(),
    "phony": Kind("echo {name} >> history", added=Added.NEVER),
    "fails": Kind(_IF_BROKEN % ""),
    "fails-half-way": Kind(_IF_BROKEN % "echo half > {t};"),
    "side-file": Kind(then=("cp {t} {t}.side",), side=(".side",)),
    "modes": Kind(
        then=(
            "rm -f {t}.ro {t}.suid",
            "cp {t} {t}.ro; cp {t} {t}.suid; chmod 444 {t}.ro; chmod 4755 {t}.suid",
        ),
        side=(".ro", ".suid"),
    ),
    "links": Kind(then=("ln -sf {name} {t}.link; ln -sf nowhere {t}.dead",), side=(".link", ".dead")),
    "hard-link": Kind(then=("rm -f {t}.hard; ln {t} {t}.hard",), side=(".hard",)),
    "folder": Kind(
        then=("rm -rf {t}.dir; mkdir -p {t}.dir/empty", "chmod 1777 {t}.dir/empty; cp {t} {t}.dir/copy"),
        side=(".dir/copy",),
    ),
    "dated": Kind(then=("cp {t} {t}.dated", "touch -d @1433160000 {t}.dated"), side=(".dated",)),
    "holes": Kind(then=("cp {t} {t}.img; truncate -s 256K {t}.img",), side=(".img",)),
    "links-its-input": Kind(then=("rm -f {t}.alias; ln {input} {t}.alias",), added=Added.PERHAPS),
    "fifo": Kind(then=("rm -f {t}.fifo; mkfifo {t}.fifo", "test -p {t}.fifo"), added=Added.PERHAPS),
    "renames-a-folder": Kind(
        then=("rm -rf {t}.old; test ! -d {t}.dir || mv {t}.dir {t}.old", "mkdir {t}.dir; cp {t} {t}.dir"),
        added=Added.PERHAPS,
    ),
    "appends": Kind(then=("echo {name} >> history",), added=Added.NEVER),
    "counts": Kind(then=("read n < state/{name}; echo $((n + 1)) > state/{name}",), added=Added.NEVER),
    "patches": Kind(then=("sed -i s/$/0/ state/{name}",), added=Added.NEVER),
    "private": Kind(then=("umask 077; cat {t} > {t}.secret",), added=Added.NEVER),
    "installs": Kind(then=("cp {t} ../installed/{name}",), added=Added.NEVER),
    "key": Kind("od -An -N8 -tx8 /dev/urandom > {t}", added=Added.FOR_ITS_COMMAND),
    "constant": Kind(added=Added.FOR_ITS_COMMAND),
}
LISTED = "listed"  # a folder whose names a step may read
LINK = "src/link"  # to one of the sources
PICK = "src/pick"  # names a source, as an #include does
EDITION = "EDITION"  # the build tool puts this variable into the command
UNWATCHED = "FLAVOUR"  # must reach a step and spoil a hit, but is no reason to add a run


@dataclass(eq=False)
class Step:
    name: str
    kind: str
    version: int = 0  # changes only the command
    declared: list[str] = field(default_factory=list)  # sources
    undeclared: list[str] = field(default_factory=list)  # sources, which may be absent, or LISTED
    deps: list["Step"] = field(default_factory=list, repr=False)
    order_only: list["Step"] = field(default_factory=list, repr=False)
    peeks: list["Step"] = field(default_factory=list, repr=False)  # it reads their targets undeclared
    variables: list[str] = field(default_factory=list)
    depfile: bool = False  # it reads the source that PICK names, and says so in a depfile
    multi_line: bool = False
    in_sub_make: bool = False

    @property
    def target(self):
        return f"out/{self.name}"

    @property
    def added(self):
        return KINDS[self.kind].added

    @property
    def readable(self):
        """Whether the target holds the same word in both trees."""
        return self.kind not in ("phony", "key")

    @property
    def outputs(self):
        return [self.target + ending for ending in ("", *KINDS[self.kind].side)]

    @property
    def reads(self):
        generated = [step.target for step in (*self.deps, *self.peeks) if step.readable]
        return sorted({*self.declared, *self.undeclared, *generated})

    def __str__(self):
        edges = {
            name: [step.name for step in getattr(self, name)] for name in ("deps", "order_only", "peeks")
        }
        return " ".join(f"{name}={value}" for name, value in (vars(self) | edges).items() if value)


class Run(NamedTuple):
    name: str
    facts: dict[str, str]

    def __str__(self):
        return " ".join([self.name, *(f"{name}={value}" for name, value in self.facts.items())])


def runs_in(output):
    lines = re.findall(r"^ *@ (s\d+) (command=.*)$", output, re.MULTILINE)
    return [Run(name, dict(word.partition("=")[::2] for word in words.split())) for name, words in lines]


def fails(step, facts):
    return step.kind.startswith("fails") and any("broken" in value for value in facts.values())


def recipe(step):
    """Shell lines for the project's top folder. The build file has to expand @EDITION@."""
    return [line.replace("@COMMAND@", _command_id(step)) for line in _lines(step)]


def _command_id(step):
    return f"{zlib.crc32(repr(_lines(step)).encode()):x}"


def _lines(step):
    kind, target = KINDS[step.kind], step.target
    names = {"t": target, "name": step.name, "input": "".join(step.declared[:1])}
    words = ["command=@COMMAND@"]
    words += [f"{name}=@{name}@" if name == EDITION else f"{name}=${name}" for name in step.variables]
    words += [f"{path}=$({_reader(path)})" for path in step.reads]
    words += [f"picked=$(cat $(cat {PICK}))"] * step.depfile
    first = [
        f': version {step.version}; facts="{" ".join(words)}"',
        f'echo "@ {step.name} $facts"',
        'sum=$(echo "$facts" | cksum); sum=${sum% *}',
        *[f"echo {target}: $(cat {PICK}) > {target}.d"] * step.depfile,
        kind.write.format(**names),
    ]
    barrier = f"$BARRIER_{step.name}"  # a FIFO, at which the step waits to be killed
    pause = f'test -z "{barrier}" || {{ echo half > {target}; read line < "{barrier}"; exit 1; }}'
    return ["; ".join(first), pause, *(line.format(**names) for line in kind.then)]


def _reader(path):
    if path == LINK:
        return f"echo $(readlink {path}):$(cat {path})"
    return f"printf %s, {path}/*" if path == LISTED else f"test ! -e {path} || cat {path}"


def files_read(step, root):
    """The path behind each fact that comes from the project."""
    paths = {path: root / path for path in step.reads}
    return paths | ({"picked": root / _word(root / PICK)} if step.depfile else {})


def facts_now(step, root, variables):
    facts = {"command": _command_id(step)} | {name: variables[name] for name in step.variables}
    return facts | {name: _word(path) for name, path in files_read(step, root).items()}


def _word(path):
    if path.is_dir():
        return "".join(f"{path.name}/{name}," for name in sorted(os.listdir(path)))
    if path.is_symlink():
        return f"{os.readlink(path)}:{path.read_text().strip()}"
    return path.read_text().strip() if path.exists() else ""
