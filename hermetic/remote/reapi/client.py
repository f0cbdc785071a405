"""One server: its blobs, its action cache and its executors."""

from contextlib import suppress

import trio

from hermetic.remote.reapi import connection as calls
from hermetic.remote.reapi import merkle
from hermetic.remote.reapi.action import Action
from hermetic.remote.reapi.blobs import BATCH_BYTES, Blobs
from hermetic.remote.reapi.connection import Connection
from hermetic.remote.reapi.executor import Executor
from hermetic.remote.reapi.messages import BadAnswerError, Digest, Message, RefusedError, pb

_SMALLEST_BATCH = 1 << 12


class Client:
    def __init__(self, connection: Connection, nursery: trio.Nursery, batch_bytes: int) -> None:
        self._connection = connection
        self.blobs = Blobs(connection, nursery, batch_bytes)
        self.executor = Executor(connection, nursery)

    @classmethod
    async def connect(cls, connection: Connection, nursery: trio.Nursery) -> "Client":
        """`nursery` runs its background tasks, and must be cancelled in the end."""
        nursery.start_soon(connection.breaker.keep_time)
        limit = BATCH_BYTES
        with suppress(RefusedError):
            answer = await connection.call(calls.CAPABILITIES, pb.GetCapabilitiesRequest())
            limit = min(limit, answer.cache_capabilities.max_batch_total_size_bytes or limit)
        return cls(connection, nursery, max(limit, _SMALLEST_BATCH))

    async def result(self, key: Action) -> Message | None:
        request = pb.GetActionResultRequest(action_digest=key.digest.message, inline_stdout=True)
        with suppress(RefusedError):
            return await self._connection.call(calls.GET_RESULT, request)
        return None

    async def record(self, key: Action, result: Message) -> None:
        """The server must have the blobs that `result` names."""
        await self.blobs.upload(key.blobs)
        request = pb.UpdateActionResultRequest(action_digest=key.digest.message, action_result=result)
        await self._connection.call(calls.PUT_RESULT, request)

    async def stdout(self, result: Message) -> bytes:
        """A server may keep it in the result or as a blob."""
        if result.stdout_raw or not result.stdout_digest.size_bytes:
            return bytes(result.stdout_raw)
        return await self.blobs.read(Digest.read(result.stdout_digest))

    async def folder(self, result: Message, path: str) -> dict[str, merkle.Node]:
        for output in result.output_directories:
            if output.path == path:
                return merkle.unpack(await self.blobs.read(Digest.read(output.tree_digest)))
        raise BadAnswerError("sent a result without its output")
