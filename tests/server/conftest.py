import pytest

from tests.server.servers import serving


@pytest.fixture
def served(ws):
    with serving(ws):
        yield ws
