"""A manifest's graph as bytes, with all that its front end asked of the probe."""

import marshal
import os
from dataclasses import fields
from functools import partial
from operator import attrgetter
from typing import Any

from hermetic import STORE_FOLDER, project
from hermetic.graph import OUT_FOLDER, Graph, InputTarget, Linked, Module, Remote, Target
from hermetic.noop.notes import hashed
from hermetic.options import Options
from hermetic.probe import Probe
from paths import FILE, FOLDER, kind_of, stamp

_FIELDS = {kind: [each.name for each in fields(kind)] for kind in (Graph, Linked, Module, Remote, Target)}
_SHAPE: tuple[Any, ...] = (
    1,
    os.uname().machine,
    *_FIELDS.values(),
)  # a version first; the machine chooses the profile


def load(options: Options, probe: Probe, saved: bytes) -> tuple[Graph, bytes]:
    """The graph and its bytes, which are `saved` if that still holds, and empty if it cannot be saved."""
    if saved:
        shape, answers, plain = marshal.loads(saved)
        if shape == _SHAPE and _ask_again(probe, plain["root"], *answers):
            return _restore(probe, plain), saved
        probe.restart()
    graph = project.load(options, probe)
    if graph.format != "manifest" or not probe.steady:
        return graph, b""
    return graph, marshal.dumps((_SHAPE, _answers(probe), _flatten(graph)))


def _answer(probe: Probe, path: str) -> object:
    """Of a file that it does not read, a front end learns only that it is one."""
    status = probe.lstat(path)
    kind = kind_of(status)
    return (
        kind if not status or kind == FOLDER or (kind == FILE and path not in probe.texts) else stamp(status)
    )


def _answers(probe: Probe) -> tuple[Any, ...]:
    environment = {name: hashed(value) for name, value in probe.environment.items()}
    return environment, probe.texts, {path: _answer(probe, path) for path in probe.statuses}, probe.listings


def _ask_again(
    probe: Probe,
    root: str,
    environment: dict[str, str | None],
    texts: set[str],
    paths: dict[str, object],
    listings: dict[str, dict[str, str]],
) -> bool:
    """Whether the answers are the same. If so, the probe has the notes that parsing would have left."""
    probe.texts |= texts
    if root in listings:  # the first build has added these, which no front end heeds
        now = probe.entries(root)
        listings[root] |= {name: now[name] for name in (STORE_FOLDER, OUT_FOLDER) if name in now}
    return (
        all(hashed(probe.getenv(name)) == value for name, value in environment.items())
        and all(_answer(probe, path) == answer for path, answer in paths.items())
        and all(probe.entries(folder) == listing for folder, listing in listings.items())
    )


def _values(record: Any) -> list[Any]:
    return list(attrgetter(*_FIELDS[type(record)])(record))


def _flatten(graph: Graph) -> dict[str, Any]:
    assert isinstance(graph.delivery, Linked)
    columns = {name: list(map(attrgetter(name), graph.targets.values())) for name in _FIELDS[Target]}
    columns["input_targets"] = [tuple(map(tuple, inputs)) for inputs in columns["input_targets"]]
    return dict(zip(_FIELDS[Graph], _values(graph), strict=True)) | {
        "targets": columns,
        "advice": None,
        "refine": None,
        "delivery": graph.delivery.output_dir,
        "modules": list(map(_values, graph.modules)),
        "remote": _values(graph.remote),
    }


def _targets(columns: dict[str, list[Any]]) -> dict[str, Target]:
    """A field at a time, which is five times as quick as a frozen class's own `__init__`."""
    columns["input_targets"] = [
        rows and tuple(map(InputTarget._make, rows)) for rows in columns["input_targets"]
    ]
    targets = [object.__new__(Target) for _ in columns["name"]]
    for name, column in columns.items():
        list(map(getattr(Target, name).__set__, targets, column))
    return dict(zip(columns["name"], targets, strict=True))


def _restore(probe: Probe, plain: dict[str, Any]) -> Graph:
    plain |= {
        "targets": _targets(plain["targets"]),
        "advice": partial(_advise, plain["root"], probe),
        "refine": _refine,
        "delivery": Linked(plain["delivery"]),
        "modules": tuple(Module(*row) for row in plain["modules"]),
        "remote": Remote(*plain["remote"]),
    }
    return Graph(**plain)


def _advise(*arguments: Any) -> str:
    from hermetic.manifest.advice import advise  # it brings in the whole front end, which few builds need

    return advise(*arguments)


def _refine(*arguments: Any) -> Any:
    from hermetic.manifest.advice import refine

    return refine(*arguments)
