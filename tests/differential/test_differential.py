"""Random projects and random edits. After each, hermetic must agree with the plain commands and lose nothing.

DIFFERENTIAL_EDITS    how many edits each test makes; a new project starts after every 40
DIFFERENTIAL_SEED     the first project's seed; each further one takes the next
DIFFERENTIAL_COMMAND  another hermetic to try, such as an older release
DIFFERENTIAL_WITHOUT  kinds of steps, extras and edits to leave out, with commas between them
"""

import os
import random
import shutil

import pytest

from tests.differential import oracle
from tests.differential.builders import BUILDERS
from tests.differential.edits import random_edit
from tests.differential.formats import FORMATS
from tests.differential.project import Project

EDITS = int(os.environ.get("DIFFERENTIAL_EDITS", "5"))
SEED = int(os.environ.get("DIFFERENTIAL_SEED", "0"))
WITHOUT = set(os.environ.get("DIFFERENTIAL_WITHOUT", "").replace(",", " ").split())
EDITS_IN_A_PROJECT = 40


def exercise(folder, format, builder, seed, edits):
    """Returns the number of edits that were made, and an account of the failure if there was one."""
    project = Project(folder, FORMATS[format], random.Random(f"{format} {builder} {seed}"), WITHOUT)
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
@pytest.mark.parametrize("format", FORMATS)
def test_builds_agree_with_the_plain_commands_and_lose_nothing(tmp_path, format, builder):
    made, seed, failures = 0, SEED, []
    while made < EDITS and len(failures) < 10:
        edits = min(EDITS - made, EDITS_IN_A_PROJECT)
        count, failure = exercise(tmp_path / str(seed), format, builder, seed, edits)
        made, seed, failures = made + count, seed + 1, [*failures, *filter(None, [failure])]
    print(f"{format}, {builder}: {made} edits, seeds {SEED} to {seed - 1}, {len(failures)} failures")
    if failures:
        pytest.fail("\n".join(failures), pytrace=False)
