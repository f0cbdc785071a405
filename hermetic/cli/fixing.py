"""`audit --fix`: audit and amend the manifests in turn, until there is nothing left to add."""

import sys

from hermetic import project
from hermetic.checkout import documents
from hermetic.cli.perform import perform
from hermetic.engine.coordinator import Coordinator
from hermetic.errors import Exit, UsageError
from hermetic.graph import Graph
from hermetic.manifest import toolchains
from hermetic.manifest.adopt.amend import Amender, programs_of
from hermetic.manifest.fix import Addition, fix
from hermetic.options import Options
from hermetic.probe import Probe
from hermetic.report import Report, printable

_MOST_ROUNDS = 20  # an uncached recipe can read a new file every time


def audit_and_fix(options: Options) -> Report:
    """The last audit's report. One pass is not enough, as a hidden host file can stop a recipe short."""
    if (graph := project.load(options, Probe())).format != "manifest":
        raise UsageError(f"--fix edits only hermetic.toml; audit {graph.file} without it for what to add")
    settled = False
    for _ in range(_MOST_ROUNDS):
        report, diff, settled = _round(graph, options, settled)
        if not diff:
            break
        sys.stderr.write(printable(diff, keep="\n\t"))
        before, graph = graph, project.load(options, Probe())
        if _has_network(graph) and (graph.host_paths, graph.host_bin) != (before.host_paths, before.host_bin):
            advice = "check the new [host] paths, then audit again"
            report.warnings.append(f"a target with the network could send these host files away; {advice}")
            break
    failed = (graph.targets[each.name] for each in report.targets if each.status == "failed")
    programs = sorted({program for target in failed for program in programs_of(target) if "/" not in program})
    report.warnings += toolchains.differences(graph.host_bin, graph.root, programs)
    return report


def _has_network(graph: Graph) -> bool:
    return any(target.network for target in graph.targets.values())


def _round(graph: Graph, options: Options, settled: bool) -> tuple[Report, str, bool]:
    """One audit: its report, the diff of what it wrote, and whether the project's files are now settled.

    Once they are, a clean audit needs no more extra runs.
    """
    diff = ""

    def write(additions: list[Addition]) -> str:
        return fix(graph.root, additions, documents.rewrite)

    async def amend(coordinator: Coordinator, report: Report) -> None:
        nonlocal diff, settled
        if settled and report.exit_status == Exit.OK:
            return
        amender = Amender(graph, coordinator, coordinator.done, report.violations)
        diff = write(amender.never_served())
        settled = not diff
        if not diff or _has_network(graph):
            diff += write([*await amender.leftovers(), *await amender.inputs()])

    return perform(options, amend), diff, settled
