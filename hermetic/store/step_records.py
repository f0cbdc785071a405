"""What each observed step of a checkout last did: the files on disk now came from that run.

A checkout's records are one file. Builds append to it, a line of JSON at a time, and the last line for a step
counts. So a killed build loses nothing that it had noted, and two builds can share the file.
"""

import json
import os
import threading
from collections.abc import Iterator, MutableMapping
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


class _ByKey(MutableMapping[str, StepRecord]):
    """A record is decoded when it is first asked for, since a build may want few of many."""

    def __init__(self, lines: list[bytes]) -> None:
        self._decoded: dict[str, StepRecord] = {}
        self._lines: dict[str, list[bytes]] = {}
        self._lock = threading.Lock()
        for line in lines:
            spelled = line[2 : line.find(b'",')]
            with suppress(ValueError):
                key = json.loads(line)[0] if b"\\" in spelled else spelled.decode()
                self._lines.setdefault(key, []).append(line)

    def get(self, key: str, default: None = None) -> StepRecord | None:  # type: ignore[override]
        if key in self._lines:
            with self._lock:
                if record := _decode(self._lines.get(key, [])):
                    self._decoded[key] = record
                self._lines.pop(key, None)
        return self._decoded.get(key)

    def __getitem__(self, key: str) -> StepRecord:
        self.get(key)
        return self._decoded[key]

    def __setitem__(self, key: str, record: StepRecord) -> None:
        with self._lock:
            self._decoded[key] = record
            self._lines.pop(key, None)

    def __delitem__(self, key: str) -> None:
        self.get(key)
        del self._decoded[key]

    def __iter__(self) -> Iterator[str]:
        for key in list(self._lines):
            self.get(key)
        return iter(list(self._decoded))

    def __len__(self) -> int:
        return sum(1 for _ in self)

    @property
    def key_count(self) -> int:
        return len(self._decoded) + len(self._lines)


def _decode(lines: list[bytes]) -> StepRecord | None:
    """The last whole line counts. An empty one says that the step has been started since."""
    started = None
    for line in reversed(lines):
        try:
            fields = json.loads(line.decode())[1]
            if fields is None:
                break
            if fields:
                return StepRecord(**fields | {"ending": Ending.STARTED} if started else fields)
            started = StepRecord()
        except (ValueError, TypeError, LookupError):  # half a line, from a full disk or a power cut
            continue
    return started


def _lines_of(file: str) -> list[bytes]:
    try:
        with open(file, "rb") as opened:
            return [*filter(None, opened.read().split(b"\n"))] if opened.read(len(_HEADER)) == _HEADER else []
    except OSError:
        return []


def _line(key: str, fields: dict[str, object] | None) -> bytes:
    return b"\n" + json.dumps([key, fields], separators=(",", ":")).encode()


class StepRecords:
    def __init__(self, file: str) -> None:
        self._file = file
        self.by_key = _ByKey(lines := _lines_of(file))
        self._lines = len(lines)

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
        return self._lines > 3 * self.by_key.key_count + _SPARE_LINES

    def compacted(self) -> bytes:
        """The file as it is on disk now, with one line for each step."""
        current = StepRecords(self._file).by_key
        return _HEADER + b"".join(_line(key, vars(record)) for key, record in current.items())


def fact_sets(store: str) -> Iterator[str]:
    """Those that any checkout's records name, and that `gc` must therefore keep."""
    folder = f"{store}/{FOLDER}"
    for name in os.listdir(folder) if os.path.isdir(folder) else ():
        for record in StepRecords(f"{folder}/{name}").by_key.values():
            yield from record.hosts
