import shutil
from contextlib import ExitStack, closing

import pytest

from tests.remote.servers import Casd, Proxy
from tests.workspace import Workspace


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


@pytest.fixture
def clone(ws, tmp_path_factory):
    """Makes a fresh checkout of `ws` at another path, with an empty store."""

    def fresh():
        root = tmp_path_factory.mktemp("clone") / "checkout"
        shutil.copytree(ws.root, root, True, shutil.ignore_patterns(".hermetic", "hermetic-out"))
        return Workspace(root)

    return fresh
