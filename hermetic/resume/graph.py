"""A manifest's graph as bytes, with all that its front end asked of the probe."""

import marshal
import os
from dataclasses import fields
from functools import partial
from operator import attrgetter
from typing import Any

from hermetic import project
from hermetic.graph import Graph, InputTarget, Linked, Module, Remote, Target
from hermetic.noop.notes import hashed
from hermetic.options import Options
from hermetic.probe import Probe
from paths import FILE, FOLDER, kind_of, stamp

_FIELDS = {kind: [each.name for each in fields(kind)] for kind in (Graph, Linked, Module, Remote, Target)}
_SHAPE = (os.uname().machine, *_FIELDS.values())  # the machine chooses the profile
_INPUT_TARGETS = _FIELDS[Target].index("input_targets")


def load(options: Options, probe: Probe, saved: bytes) -> tuple[Graph, bytes]:
    """The graph and its bytes, which are `saved` if that still holds, and empty if it cannot be saved."""
    if saved:
        shape, answers, plain = marshal.loads(saved)
        if shape == _SHAPE and _ask_again(probe, *answers):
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


def _answers(probe: Probe) -> tuple[object, ...]:
    environment = {name: hashed(value) for name, value in probe.environment.items()}
    return environment, probe.texts, {path: _answer(probe, path) for path in probe.statuses}, probe.listings


def _ask_again(
    probe: Probe,
    environment: dict[str, str | None],
    texts: set[str],
    paths: dict[str, object],
    listings: dict[str, dict[str, str]],
) -> bool:
    """Whether the answers are the same. If so, the probe has the notes that parsing would have left."""
    probe.texts |= texts
    return (
        all(hashed(probe.getenv(name)) == value for name, value in environment.items())
        and all(_answer(probe, path) == answer for path, answer in paths.items())
        and all(probe.entries(folder) == listing for folder, listing in listings.items())
    )


def _values(record: Any) -> list[Any]:
    return list(attrgetter(*_FIELDS[type(record)])(record))


def _flatten(graph: Graph) -> dict[str, Any]:
    assert isinstance(graph.delivery, Linked)
    targets = list(map(_values, graph.targets.values()))
    for row in targets:
        row[_INPUT_TARGETS] = tuple(map(tuple, row[_INPUT_TARGETS]))
    return dict(zip(_FIELDS[Graph], _values(graph), strict=True)) | {
        "targets": targets,
        "advice": None,
        "refine": None,
        "delivery": graph.delivery.output_dir,
        "modules": list(map(_values, graph.modules)),
        "remote": _values(graph.remote),
    }


def _restore(probe: Probe, plain: dict[str, Any]) -> Graph:
    for row in plain["targets"]:
        if row[_INPUT_TARGETS]:
            row[_INPUT_TARGETS] = tuple(map(InputTarget._make, row[_INPUT_TARGETS]))
    plain |= {
        "targets": {row[0]: Target(*row) for row in plain["targets"]},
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
