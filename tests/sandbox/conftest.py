import pytest

from tests.sandbox.jobs import Sandbox


@pytest.fixture
def box(tmp_path):
    return Sandbox(tmp_path)
