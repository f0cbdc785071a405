"""`audit --fix`: audit and amend the manifests in turn, until there is nothing left to add."""

import sys

from hermetic import project
from hermetic.checkout import documents
from hermetic.cli.perform import perform
from hermetic.errors import Exit, UsageError
from hermetic.frontends.manifest.fix import fix
from hermetic.options import Options
from hermetic.probe import Probe
from hermetic.report import UNDECLARED_HOST_READ, Report, printable

_MOST_ROUNDS = 20  # an uncached recipe can reach for a new file every time


def audit_and_fix(options: Options) -> Report:
    """The last audit's report. One pass is not enough, as a hidden host file can stop a recipe short."""
    if options.plan:
        raise UsageError("--plan writes nothing, so it cannot --fix; drop one")
    graph = project.load(options, Probe())
    if graph.imported:
        raise UsageError(f"--fix edits only hermetic.toml; audit {graph.file} without it for what to add")
    report = perform(options)
    for _ in range(_MOST_ROUNDS):
        graph = project.load(options, Probe())
        diff = (
            ""
            if report.error_status == Exit.INTERRUPTED
            else fix(graph, report.violations, documents.rewrite)
        )
        if not diff:
            break
        sys.stderr.write(printable(diff, keep="\n\t"))
        opened_host = any(violation.kind == UNDECLARED_HOST_READ for violation in report.violations)
        if opened_host and any(target.network for target in graph.targets.values()):
            advice = "check the new [host] paths, then audit again"
            report.warnings.append(f"a target with the network could send these host files away; {advice}")
            break
        report = perform(options)
    return report
