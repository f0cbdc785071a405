import sys
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from hermetic.cli import flags
from hermetic.cli.output import emit, emit_json
from hermetic.errors import UsageError
from hermetic.options import Options
from hermetic.probe import Probe
from hermetic.report import Report, printable
from hermetic.reports.progress import progress

if TYPE_CHECKING:
    from hermetic.engine.coordinator import Coordinator


@click.command()
@flags.target
@click.argument("variables", metavar="[NAME=VALUE]...", nargs=-1)
@flags.project
@flags.mode
@flags.remote_cache
@flags.as_json
def explain(as_json: bool, variables: tuple[str, ...], **given: Any) -> int:
    """Say why a target would run, or why it last ran. Runs and writes nothing."""
    from hermetic import project

    options = replace(flags.options_from(**given), plan=True)
    if project.is_observed(options):
        from hermetic.observed.explaining import explanation

        report = explanation(replace(options, targets=(*options.targets, *variables)))
    elif variables:
        raise UsageError(f"{variables[0]}: name one target; NAME=VALUE is for make, so use -c here")
    else:
        report = _sealed(options)
    if report.error:
        return emit(report, as_json)
    print(*(printable(line) for line in _lines(report)), sep="\n", file=sys.stderr if as_json else sys.stdout)
    if as_json:
        emit_json(report)
    return 0


def _sealed(options: Options) -> Report:
    from hermetic import project
    from hermetic.build import build

    async def recall(coordinator: "Coordinator", report: Report) -> None:
        record = coordinator.folders.store.record
        report.targets = [
            result._replace(reasons=tuple(record(result.name).reasons))
            if result.tree and result.status != "remote-hit"
            else result
            for result in report.targets
        ]

    with progress(sys.stderr) as shown:
        return build(project.load(options, probe := Probe()), options, probe, shown, [], recall)


def _lines(report: Report) -> list[str]:
    """The reasons for the target, and then for each dependency that is one of those reasons."""
    results = {result.name: result for result in report.targets}
    lines, pending, told = [], report.requested[:1], set()
    while pending:
        result = results[pending.pop()]
        if result.name in told:
            continue
        told.add(result.name)
        if result.error:
            lines.append(f"{result.name} cannot be built: {result.error}")
        elif result.tree is None:
            lines.append(f"{result.name} would {'run' if result.is_run else 'change'}, because:")
        elif result.status == "remote-hit":
            lines.append(f"{result.name} would come from the remote cache")
        else:
            lines.append(f"{result.name} is up to date{'. It last ran because:' if result.reasons else ''}")
        lines += (f"  {reason}" for reason in result.reasons)
        for dep in filter(results.__contains__, reversed(result.deps)):
            blamed = not result.is_run or f"its dependency {dep} changed" in result.reasons
            if results[dep].tree is None or (blamed and result.tree):
                pending.append(dep)
    return lines
