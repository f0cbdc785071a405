"""`audit --fix` and `--patch`, for a manifest or a makefile."""

import os
import sys
from contextlib import suppress

from hermetic import frontends, project
from hermetic.checkout import documents
from hermetic.checkout.copy import copied
from hermetic.cli.perform import leave_server, perform
from hermetic.engine.coordinator import Coordinator
from hermetic.errors import Exit, FileError, UsageError
from hermetic.graph import Graph
from hermetic.manifest import toolchains
from hermetic.manifest.adopt.amend import Amender, programs_of
from hermetic.manifest.fix import Addition, fix
from hermetic.options import Options
from hermetic.probe import Probe
from hermetic.report import Report, printable
from hermetic.reports import patch
from hermetic.reports.problems import repository

_Changes = dict[str, tuple[str, str]]  # the old and the new text of each file
_MOST_ROUNDS = 20  # an uncached recipe can read a new file every time


def audit_and_fix(options: Options) -> Report:
    """The last audit's report."""
    if not _is_makefile(options, "--fix"):
        return _fix_manifests(options)
    report, changes = _mend_makefiles(options)
    if not changes:
        return report
    for file, (old, _) in changes.items():
        if _text_of(file) != old:
            raise FileError(file, None, "changed during the audit; run the audit again")
    for file, (_, new) in changes.items():
        try:
            documents.rewrite(file, os.fsencode(new))
        except OSError as error:
            raise FileError(file, None, f"cannot be fixed: {error.strerror}; use --patch") from None
        sys.stderr.write(printable(patch.render({file: changes[file]}, repository(report)), keep="\n\t"))
    last = perform(options)
    last.warnings = list(dict.fromkeys(report.warnings + last.warnings))
    return last


def audit_and_patch(options: Options, file: str) -> Report:
    """The report is of the project as it is. With nothing to change, the file is left empty."""
    leave_server()
    if _is_makefile(options, "--patch"):
        report, changes = _mend_makefiles(options)
    else:
        report = perform(options)
        changes = _fixed_in_a_copy(options, report) if report.violations else {}
    if changes and any(os.path.realpath(file) == os.path.realpath(changed) for changed in changes):
        raise FileError(file, None, "is the file to be patched; give --patch another name")
    documents.write_report(file, patch.render(changes, repository(report)))
    return report


def _is_makefile(options: Options, flag: str) -> bool:
    source = project.source_of(options, Probe())
    if (kind := frontends.format_in(source)) not in ("make", "manifest"):
        problem = f"{flag} edits only hermetic.toml and hand-written makefiles"
        raise UsageError(f"{problem}; audit {source.file} without it for what to add")
    return kind == "make"


def _mend_makefiles(options: Options) -> tuple[Report, _Changes]:
    leave_server()
    from hermetic.observed.mending import audit_and_prove

    return audit_and_prove(options)


def _text_of(file: str) -> str | None:
    with suppress(OSError), open(file, "rb") as stream:
        return os.fsdecode(stream.read())
    return None


def _fixed_in_a_copy(options: Options, report: Report) -> _Changes:
    """Each round of fixes must be on disk for the next audit."""
    with copied([report.root], project.locate(options, Probe())[1]) as copy:
        done = copy.audit(options, "--fix")
        files = {
            os.path.realpath(file) for file in (report.file, *(target.file for target in report.targets))
        }
        texts = {file: (_text_of(file), _text_of(copy.path(file))) for file in files}
    if done.status:
        last = done.errors.strip().rpartition("\n")[2]
        report.warnings = [
            *report.warnings,
            f"with the patch, an audit in a copy with no network ends: {last}",
        ]
    else:
        report.patched = report.violations
    return {file: (old, new) for file, (old, new) in texts.items() if old and new and old != new}


def _fix_manifests(options: Options) -> Report:
    """Audits and amends in turn. One pass is not enough, as a hidden host file can stop a recipe short."""
    graph = project.load(options, Probe())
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
