"""Once a run has been added, saves each file that hermetic did not write: the plain tool might leave it."""

from collections.abc import Iterable, Mapping

from hermetic.steps.attempt import Attempt
from hermetic.steps.effects import Effect
from hermetic.steps.workspace import Workspace
from sandbox.observed.journal import Settings

_FOLDER = "build/replaced"


def guarded(view: Settings, workspace: Workspace, attempt: Attempt) -> Settings:
    """The view in which the file server saves each such file before the step changes it."""
    with workspace.writing() as store:
        return view._replace(copies=f"{store.root}/{_FOLDER}", expendable=_own_products(workspace, attempt))
    return view


def keep(workspace: Workspace, attempt: Attempt, paths: Iterable[str]) -> None:
    """Saves files that are about to be replaced out of the file server's sight."""
    from sandbox.observed.copies import keep_copy

    with workspace.writing() as store:
        foreign = sorted({*paths} - _own_products(workspace, attempt))
        folder = f"{store.root}/{_FOLDER}"
        mention(
            workspace, attempt, {path: keep_copy(path, workspace.project.tops[0], folder) for path in foreign}
        )


def mention(workspace: Workspace, attempt: Attempt, copies: Mapping[str, str]) -> None:
    """Nobody is surprised that a step replaces what it is known to make."""
    expected = {*attempt.step.targets, *(attempt.previous.outputs if attempt.previous else ())}
    for path, copy in copies.items() if attempt.previous else ():
        if copy and path not in expected and attempt.owed:
            shown = workspace.relative(path)
            workspace.warn(f"a run of {attempt.step.name} was added, and it replaced {shown}; see {copy}")


def _own_products(workspace: Workspace, attempt: Attempt) -> frozenset[str]:
    previous = attempt.previous
    if previous and previous.effect == Effect.NO_SOURCE.name:  # such as a key, which no run would bring back
        return frozenset(attempt.written)
    paths = (*attempt.written, *(previous.outputs if previous else ()))
    return frozenset(path for path in paths if workspace.disk.now(path) == attempt.known_output(path))
