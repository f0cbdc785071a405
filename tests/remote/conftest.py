from contextlib import ExitStack, closing

import pytest

from tests.remote.servers import Casd, Proxy


@pytest.fixture
def started():
    """Closes what it is given when the test ends."""
    with ExitStack() as stack:
        yield lambda server: stack.enter_context(closing(server))


@pytest.fixture
def casd(tmp_path, started):
    return started(Casd(tmp_path / "casd"))


@pytest.fixture
def proxy(casd, started):
    return lambda **fault: started(Proxy(casd.port, **fault))
