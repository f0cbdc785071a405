"""An audit of a makefile, and then the change that mends it."""

import sys

from hermetic.errors import Exit
from hermetic.make.driver import MakeDriver
from hermetic.make.patch import Patcher
from hermetic.observed import building
from hermetic.options import Options
from hermetic.report import Report, printable


def audit_and_prove(options: Options) -> tuple[Report, dict[str, tuple[str, str]]]:
    """The report, and the old and the new text of each makefile. Nothing is edited."""
    report, build = building.perform(options)
    assert isinstance(build.driver, MakeDriver)
    if not build.driver.causes or report.error_status == Exit.INTERRUPTED:
        return report, {}
    patcher = Patcher(
        build, report, build.driver.causes, lambda text: print(printable(text), file=sys.stderr)
    )
    changes = patcher.patch()
    report.patched = [violation for fault, _ in patcher.proved for violation in fault.cause.violations]
    return report, changes
