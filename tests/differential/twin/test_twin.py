"""After every random edit, hermetic must do what plain make or ninja does in a twin of the same tree."""

import pytest

from tests.differential.seeds import WITHOUT, edits_wanted, try_seeds
from tests.differential.twin.drivers import HERMETIC_BUILD, STAND_IN
from tests.differential.twin.scenario import Scenario
from tests.differential.twin.tools import TOOLS

EDITS = edits_wanted(15)
DRIVERS = {"standin": [STAND_IN], "build": [HERMETIC_BUILD], "mixed": [STAND_IN, HERMETIC_BUILD]}


@pytest.mark.timeout(600 + 5 * EDITS)
@pytest.mark.parametrize("drivers", DRIVERS)
@pytest.mark.parametrize("tool", TOOLS)
def test_a_build_does_what_the_plain_tool_does_and_leaves_nothing_stale(tmp_path, tool, drivers):
    def exercise(seed, edits):
        return Scenario(tmp_path / str(seed), tool, DRIVERS[drivers], seed, WITHOUT).play(edits)

    try_seeds(f"{tool.name}, {drivers}", EDITS, exercise)
