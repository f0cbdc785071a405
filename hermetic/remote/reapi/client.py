"""One server: its blobs, its action cache and its executors."""

import trio

from hermetic.remote.reapi import connection as calls
from hermetic.remote.reapi import merkle
from hermetic.remote.reapi.action import Action
from hermetic.remote.reapi.blobs import Blobs
from hermetic.remote.reapi.connection import Connection
from hermetic.remote.reapi.executor import Executor
from hermetic.remote.reapi.limits import Limits
from hermetic.remote.reapi.messages import EMPTY, BadAnswerError, Digest, Message, RefusedError, pb


class Client:
    def __init__(self, connection: Connection, nursery: trio.Nursery, limits: Limits) -> None:
        self._connection = connection
        self._stores_blobs: bool | None = None
        self.limits = limits
        self.blobs = Blobs(connection, nursery, limits)
        self.executor = Executor(connection, nursery)

    @classmethod
    async def connect(cls, connection: Connection, nursery: trio.Nursery) -> "Client":
        """`nursery` runs its background tasks, and must be cancelled in the end."""
        nursery.start_soon(connection.breaker.keep_time)
        try:
            limits = Limits.read(await connection.call(calls.CAPABILITIES, pb.GetCapabilitiesRequest()))
        except RefusedError as error:
            if error.code == "UNAUTHENTICATED":
                raise connection.breaker.trip(str(error)) from None
            limits = Limits()
        if not limits.sha256:
            raise connection.breaker.trip("does not name blobs by SHA-256")
        return cls(connection, nursery, limits)

    async def stores_blobs(self) -> bool:
        """Found by trying, since NativeLink's scheduler announces a cache that it does not serve."""
        if self._stores_blobs is None:
            request = pb.FindMissingBlobsRequest(blob_digests=[EMPTY.message])
            try:
                await self._connection.call(calls.FIND_MISSING, request)
                self._stores_blobs = True
            except RefusedError as error:
                self._stores_blobs = error.code != "UNIMPLEMENTED"
        return self._stores_blobs

    async def result(self, key: Action) -> Message | None:
        request = pb.GetActionResultRequest(
            action_digest=key.digest.message, inline_stdout=True, inline_stderr=True
        )
        try:
            return await self._connection.call(calls.GET_RESULT, request)
        except RefusedError as error:
            if error.code != "NOT_FOUND":
                raise
        return None

    async def record(self, key: Action, result: Message, stdout: bytes = b"", stderr: bytes = b"") -> None:
        """The server must have the blobs that `result` names. The API lets no client inline a stream."""
        if stdout:
            result.stdout_digest.CopyFrom(Digest.of(stdout).message)
        if stderr:
            result.stderr_digest.CopyFrom(Digest.of(stderr).message)
        await self.blobs.upload({**key.blobs, Digest.of(stdout): stdout, Digest.of(stderr): stderr})
        request = pb.UpdateActionResultRequest(action_digest=key.digest.message, action_result=result)
        await self._connection.call(calls.PUT_RESULT, request)

    async def stdout(self, result: Message) -> bytes:
        return await self._stream(result.stdout_raw, result.stdout_digest)

    async def stderr(self, result: Message) -> bytes:
        return await self._stream(result.stderr_raw, result.stderr_digest)

    async def _stream(self, raw: bytes, digest: Message) -> bytes:
        """A server may keep it in the result or as a blob."""
        return bytes(raw) if raw or not digest.size_bytes else await self.blobs.read(Digest.read(digest))

    async def folder(self, result: Message, path: str) -> dict[str, merkle.Node]:
        for output in result.output_directories:
            if output.path == path:
                return merkle.unpack(await self.blobs.read(Digest.read(output.tree_digest)))
        raise BadAnswerError("sent a result without its output")
