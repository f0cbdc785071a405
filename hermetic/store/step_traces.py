"""What one command of an observed step found, and what it left. After its version line, each is JSON."""

import json
from typing import Any, NamedTuple

from hermetic.store.codec import is_id

# The kinds of output.
FILE, FOLDER, LINK, HARD_LINK, REMOVED = "file", "folder", "link", "hard link", "removed"

_TRACE, _FACTS = b"hermetic-step 1\n", b"hermetic-facts 1\n"


class Output(NamedTuple):
    path: str
    kind: str
    mode: int = 0
    content: str = ""  # a file's blob, a link's text, or the path of the file that a hard link shares
    time: int | None = None  # in nanoseconds, if the command set it


def _body(header: bytes, data: bytes) -> Any:
    try:
        return json.loads(data[len(header) :]) if data.startswith(header) else None
    except (ValueError, RecursionError):
        return None


def _is_table(value: object) -> bool:
    return isinstance(value, dict) and {*map(type, value.values())} <= {str}


def _is_output(output: Output) -> bool:
    """A trace may come from elsewhere, and its paths are written on this machine."""
    paths = [output.path, output.content] if output.kind == HARD_LINK else [output.path]
    return (
        [*map(type, output[:4])] == [str, str, int, str]
        and isinstance(output.time, int | None)
        and (
            is_id(output.content)
            if output.kind == FILE
            else output.kind in (FOLDER, LINK, HARD_LINK, REMOVED)
        )
        and all(path[:1] == "/" and {"", ".", ".."}.isdisjoint(path.split("/")[1:]) for path in paths)
        and "\0" not in output.path + output.content
    )


class FactSet(NamedTuple):
    """Facts that many traces share: those about the machine's files, or the hash of each variable."""

    facts: dict[str, str]

    def encode(self) -> bytes:
        return _FACTS + json.dumps(self.facts, sort_keys=True).encode()

    @staticmethod
    def decode(data: bytes) -> "FactSet | None":
        return FactSet(body) if _is_table(body := _body(_FACTS, data)) else None


class StepTrace(NamedTuple):
    facts: dict[str, str]  # about the project
    readers: dict[str, str]  # the process that read each file, but for the system's own
    programs: list[str]
    host: str  # a fact set
    environment: str  # a fact set
    spelled: list[str]  # the variables that the command may name
    outputs: list[Output]  # in the order of their last change
    streams: str  # which output streams were terminals, or one and the same, and whether input waited
    logs: list[str]  # the blob of each, or ""
    # Once `verify` has rerun it: the remedy for each axis along which it differs. Its facts then cover those.
    depends: dict[str, str] | None = None
    # Only for a result that any checkout may use, whose paths are those of a checkout at the neutral path:
    above: list[str] | None = None  # the names that must be in no folder above the project
    depfiles: dict[str, str] | None = None  # the layout of each
    suits_awkward_paths: bool | None = None  # it has passed behind a link, and with a space in its path

    @property
    def blobs(self) -> list[str]:
        return [*filter(None, self.logs), *(each.content for each in self.outputs if each.kind == FILE)]

    def encode(self) -> bytes:
        fields = {name: value for name, value in self._asdict().items() if value is not None}
        return _TRACE + json.dumps(fields, sort_keys=True).encode()

    @staticmethod
    def decode(data: bytes) -> "StepTrace | None":
        try:
            trace = StepTrace(**_body(_TRACE, data))
            trace = trace._replace(outputs=[Output(*row) for row in trace.outputs])
            sound = (
                _is_table(trace.facts)
                and all(_is_table(each or {}) for each in (trace.readers, trace.depends, trace.depfiles))
                and all(isinstance(each, str) for each in trace.above or ())
                and all(isinstance(each, str) for each in (*trace.programs, *trace.spelled, trace.streams))
                and all(map(is_id, (trace.host, trace.environment, *filter(None, trace.logs))))
                and len(trace.logs) == 2
                and all(map(_is_output, trace.outputs))
            )
        except TypeError:
            return None
        return trace if sound else None
