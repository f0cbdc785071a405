from dataclasses import replace
from typing import Any

import click

from hermetic.cli import flags, report_files
from hermetic.errors import UsageError


@click.command()
@flags.targets
@flags.building
@click.option("--fix", is_flag=True, help="Write the missing declarations into hermetic.toml.")
@report_files.write_baseline
@report_files.files
def audit(fix: bool, **given: Any) -> int:
    """Find every undeclared read and unused input, in one pass."""
    options = replace(flags.options_from(**given), mode="audit")
    if not fix:
        return report_files.build_and_report(options, given)
    watch = given["watch"]
    if watch or options.plan:
        raise UsageError(f"--fix does not go with {'--watch' if watch else '--plan'}; drop one")
    from hermetic.cli.fixing import audit_and_fix

    written = report_files.Reports(options, given)
    return written.around(lambda: written.finish(audit_and_fix(options)))
