"""What each observed step of a checkout last did: the files on disk now came from that run.

A checkout's records are one file. Builds append to it, a line of JSON at a time, and the last line for a step
counts. So a killed build loses nothing that it had noted, and two builds can share the file.
"""

import glob
import json
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from enum import StrEnum

from hermetic.probe import digest_of

FOLDER = "build/steps"
_HEADER = b"hermetic-steps 1\n"
_SPARE_LINES = 200


class Ending(StrEnum):
    STARTED = "started"  # and never seen to end
    FAILED = "failed"
    DONE = "done"
    LEARNED = "learned"  # the plain tool made the files, and a run on the side showed what goes into them


@dataclass
class StepRecord:
    ending: str = Ending.STARTED
    commands: list[str] = field(default_factory=list)  # the digests of the recipes that count as unchanged
    text: str = ""  # of the recipe, less the values of variables
    variables: dict[str, str] = field(default_factory=dict)  # the hashes of those that can add a run
    facts: dict[str, str] = field(default_factory=dict)  # about the project
    hosts: list[str] = field(default_factory=list)  # fact sets
    readers: dict[str, str] = field(default_factory=dict)
    programs: list[str] = field(default_factory=list)
    outputs: dict[str, str] = field(default_factory=dict)  # the fact that it left true of each
    updated: list[str] = field(default_factory=list)  # those of them that were there before, and that it used
    declared: list[str] = field(default_factory=list)  # the inputs that it did not open
    listed: list[str] = field(default_factory=list)  # by its depfile
    time: int = 0  # of its first target
    ended: int = 0  # by the clock that dates files
    effect: str = ""
    owed: str = ""  # why a run is still to be added
    reasons: list[str] = field(default_factory=list)  # why it last ran
    traces: list[list[str]] = field(default_factory=list)  # each line's key and trace
    depends: dict[str, str] | None = None  # as in a trace: what `verify` found, once it has run
    seconds: float = 0.0  # that its commands took, if they ran
    words: list[str] = field(default_factory=list)  # for `exec`: its folder and its command, as `text` has it
    confirmed: dict[str, bool] = field(default_factory=dict)  # whether a run on the side needed each path


def path_of(store: str, root: str) -> str:
    return f"{store}/{FOLDER}/{digest_of(os.fsencode(root))}"


def _rows(file: str) -> list[tuple[str, dict[str, object] | None]]:
    try:
        with open(file, "rb") as opened:
            lines = opened.read().split(b"\n")[1:] if opened.read(len(_HEADER)) == _HEADER else []
    except OSError:
        return []
    rows = []
    for line in filter(None, lines):
        with suppress(ValueError):  # half a line, from a full disk or a power cut
            key, fields = json.loads(line)
            rows.append((key, fields))
    return rows


def _line(key: str, fields: dict[str, object] | None) -> bytes:
    return b"\n" + json.dumps([key, fields], separators=(",", ":")).encode()


class StepRecords:
    def __init__(self, file: str) -> None:
        self._file = file
        self.by_key: dict[str, StepRecord] = {}
        rows = _rows(file)
        self._lines = len(rows)
        for key, fields in rows:
            if fields is None:
                self.by_key.pop(key, None)
            elif not fields:
                self.by_key.setdefault(key, StepRecord()).ending = Ending.STARTED
            else:
                with suppress(TypeError):
                    self.by_key[key] = StepRecord(**fields)  # type: ignore[arg-type]

    def mark_started(self, key: str) -> None:
        """On disk only: this build knows that the step is running."""
        self._append(_line(key, {}))

    def save(self, key: str) -> None:
        record = self.by_key.get(key)
        self._append(_line(key, vars(record) if record else None))

    def _append(self, line: bytes) -> None:
        if not os.path.exists(self._file):
            os.makedirs(os.path.dirname(self._file), exist_ok=True)
            with suppress(FileExistsError), open(self._file, "xb") as new:
                new.write(_HEADER)
        with open(self._file, "ab", buffering=0) as file:
            file.write(line)
        self._lines += 1

    def is_bloated(self) -> bool:
        return self._lines > 3 * len(self.by_key) + _SPARE_LINES

    def compacted(self) -> bytes:
        """The file as it is on disk now, with one line for each step."""
        current = StepRecords(self._file).by_key
        return _HEADER + b"".join(_line(key, vars(record)) for key, record in current.items())


def fact_sets(store: str) -> Iterator[str]:
    """Those that any checkout's records name, and that `gc` must therefore keep."""
    for file in glob.glob(f"{glob.escape(store)}/{FOLDER}/*"):
        for record in StepRecords(file).by_key.values():
            yield from record.hosts
