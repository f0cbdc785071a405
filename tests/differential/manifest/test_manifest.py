"""After each random edit, a manifest's build must agree with the plain commands and lose nothing.

DIFFERENTIAL_COMMAND names another hermetic to try, such as an older release.
"""

import random
import shutil

import pytest

from tests.differential.manifest import oracle
from tests.differential.manifest.builders import BUILDERS
from tests.differential.manifest.edits import random_edit
from tests.differential.manifest.project import Project
from tests.differential.seeds import WITHOUT, edits_wanted, try_seeds

EDITS = edits_wanted(5)


def exercise(folder, builder, seed, edits):
    """Returns the number of edits that were made, and an account of the failure if there was one."""
    project = Project(folder, random.Random(f"manifest {builder} {seed}"), WITHOUT)
    log, report = [], {}
    try:
        with BUILDERS[builder](project) as build:
            while True:
                report, kept_going = build()
                oracle.check(project, report, kept_going)
                if len(log) == edits:
                    break
                log.append(random_edit(project))
    except AssertionError as error:
        heading = f"seed {seed}, in {project.root}: {error}"
        warnings = (f"warning: {warning}" for warning in report.get("warnings", ()))
        return len(log), "\n    ".join([heading, *warnings, *(f"edit: {line}" for line in log)])
    shutil.rmtree(folder)
    return edits, None


@pytest.mark.timeout(600 + 5 * EDITS)
@pytest.mark.parametrize("builder", BUILDERS)
def test_builds_agree_with_the_plain_commands_and_lose_nothing(tmp_path, builder):
    try_seeds(builder, EDITS, lambda seed, edits: exercise(tmp_path / str(seed), builder, seed, edits))
