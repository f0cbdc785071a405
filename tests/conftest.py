import os
import signal

import pytest
from hypothesis import HealthCheck, settings

from tests.make.projects import MakeProject
from tests.registry import Registry
from tests.workspace import Workspace

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# A shell's background job ignores SIGINT, and so would every build that a test interrupts.
signal.signal(signal.SIGINT, signal.default_int_handler)

# A command on a terminal would start a server that outlives its test. The server's own tests turn it on.
os.environ["HERMETIC_SERVER"] = "off"


@pytest.fixture
def ws(tmp_path):
    return Workspace(tmp_path / "project")


@pytest.fixture
def registry(tmp_path):
    server = Registry(tmp_path / "registry")
    yield server
    server.stop()


@pytest.fixture
def project(tmp_path):
    return MakeProject(tmp_path / "project")
