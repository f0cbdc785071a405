"""Results that `verify` has reproduced at another path, and that any checkout may therefore use."""

import os
from collections.abc import Callable, Iterator

from hermetic import folders_above
from hermetic.steps.moving import Move
from hermetic.store import step_traces
from hermetic.store.objects import BLOB, Store
from hermetic.store.step_traces import Output, StepTrace


def moved(trace: StepTrace, move: Move) -> StepTrace:
    """With the paths of the other checkout. Its logs and depfiles are left to `with_texts_moved`."""

    def output(old: Output) -> Output:
        content = move.path(old.content) if old.kind == step_traces.HARD_LINK else old.content
        return old._replace(path=move.path(old.path), content=content)

    return trace._replace(
        facts=move.facts(trace.facts),
        readers=move.facts(trace.readers),
        programs=[*map(move.path, trace.programs)],
        outputs=[*map(output, trace.outputs)],
        depfiles=move.facts(trace.depfiles or {}),
    )


def with_texts_moved(trace: StepTrace, move: Move, store: Store) -> StepTrace:
    """Stores the logs and depfiles as they read in the other checkout. Raises OSError."""

    def rewritten(blob: str, rewrite: Callable[[bytes], bytes]) -> str:
        if (old := store.get(BLOB, blob)) is None:
            raise FileNotFoundError(blob)
        return blob if (new := rewrite(old)) == old else store.put(BLOB, new)

    def output(old: Output) -> Output:
        if layout := (trace.depfiles or {}).get(old.path):
            return old._replace(content=rewritten(old.content, lambda data: move.depfile(data, layout)))
        return old

    logs = [log and rewritten(log, move.data) for log in trace.logs]
    return trace._replace(outputs=[*map(output, trace.outputs)], logs=logs)


def found_above(trace: StepTrace, tops: tuple[str, ...]) -> Iterator[str]:
    """What the command would find here, of all that it missed in the folders above the project."""
    for name in trace.above or ():
        for folder in {folder for top in tops for folder in folders_above(os.path.dirname(top))}:
            if os.path.lexists(path := os.path.join(folder, name)):
                yield path
