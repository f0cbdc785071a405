"""A server as one build uses it: not contacted until needed, and its faults are warnings."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import trio

from hermetic.probe import Probe
from hermetic.remote.reapi.breaker import GivenUpError
from hermetic.remote.reapi.endpoint import Endpoint
from hermetic.remote.reapi.messages import BadAnswerError, RefusedError

if TYPE_CHECKING:
    from hermetic.remote.reapi.client import Client
    from hermetic.remote.reapi.connection import Connection


class Server:
    def __init__(self, endpoint: Endpoint, probe: Probe, warnings: list[str], nursery: trio.Nursery) -> None:
        self.endpoint = endpoint
        self._probe = probe
        self._warnings = warnings
        self._nursery = nursery
        self._connection: Connection | None = None
        self._client: Client | None = None
        self._connecting = trio.Lock()
        self._warned = False

    async def client(self) -> "Client":
        """Raises GivenUpError."""
        from hermetic.remote.reapi.client import Client  # gRPC takes longer to load than a small build
        from hermetic.remote.reapi.connection import Connection

        if self._client is None:
            async with self._connecting:
                if self._connection is None:
                    self._connection = Connection(self.endpoint, self._give_up)
                    self._client = await Client.connect(self._connection, self._nursery)
        if not (self._client and self._connection) or self._connection.breaker.tripped:
            raise GivenUpError
        return self._client

    def close(self) -> None:
        if self._connection:
            self._connection.close()

    @contextmanager
    def tolerated(self, consequence: str) -> Iterator[None]:
        """Ends the block at a fault of the server. Only the build's first is worth a warning."""
        try:
            yield
        except GivenUpError:
            pass
        except (BadAnswerError, RefusedError) as error:
            if not self._warned:
                self._warn(str(error), consequence)

    def _give_up(self, complaint: str) -> None:
        self._warn(complaint, "the build goes on without it")

    def _warn(self, complaint: str, consequence: str) -> None:
        self._warned = True
        self._probe.steady = False  # or the next build would replay the warning and not try again
        self._warnings.append(f"the remote server {self.endpoint.address} {complaint}; {consequence}")
