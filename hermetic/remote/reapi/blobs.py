"""The server's content store: small blobs in batches, large ones streamed, every download checked."""

import io
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any, BinaryIO

import trio

from hermetic.remote.reapi import connection as calls
from hermetic.remote.reapi import status
from hermetic.remote.reapi.batches import Batches
from hermetic.remote.reapi.connection import Connection, in_thread
from hermetic.remote.reapi.content import CHUNK, READ_BYTES, Content, Receiver, checked, chunks_of, opened
from hermetic.remote.reapi.limits import BATCH_BYTES, Limits
from hermetic.remote.reapi.messages import EMPTY, BadAnswerError, Digest, Message, RefusedError, pb

_COMMIT_SPEED_UP = 64  # how much faster than the network a server checks and files a blob
_SMALL_CHUNK = 16 << 10
_LOST = "has lost a blob"


class Blobs:
    """A blob that a batch could not carry, for whatever reason, gets a stream of its own."""

    def __init__(self, connection: Connection, nursery: trio.Nursery, limits: Limits) -> None:
        self._connection = connection
        self._largest = limits.blob_bytes
        self._queries = Batches(nursery, self._query_batch, BATCH_BYTES)
        self._reads = Batches(nursery, self._read_batch, limits.batch_bytes)
        self._writes = Batches(nursery, self._write_batch, limits.batch_bytes)
        self._streams = trio.CapacityLimiter(4)
        self._chunk = CHUNK
        self._present: set[Digest] = {EMPTY}
        self._sending: dict[Digest, trio.Event] = {}

    async def read(self, digest: Digest) -> bytes:
        if digest.size > READ_BYTES:
            raise BadAnswerError(f"offered {digest.size:,} bytes where at most {READ_BYTES:,} belong")
        data = io.BytesIO()
        await self.download([(digest, data.writelines)])
        return data.getvalue()

    async def download(self, wanted: Iterable[tuple[Digest, Receiver]]) -> None:
        for digest, receive in await self._reads.submit((item, item[0].size) for item in wanted):
            async with self._streams:
                await self._read_stream(digest, receive)

    async def restore(self, blobs: Mapping[Digest, Content]) -> bool:
        """Upload again what the server has evicted since `upload`. False if it has them all."""
        self._present -= blobs.keys() - {EMPTY}
        await self._queries.submit((digest, 0) for digest in blobs)
        evicted = not blobs.keys() <= self._present
        await self.upload(blobs)
        return evicted

    async def upload(self, blobs: Mapping[Digest, Content]) -> None:
        """See that the server has them all. One that another caller is sending is not sent twice."""
        while wanted := blobs.keys() - self._present:
            mine, sent = wanted - self._sending.keys(), trio.Event()
            others = {self._sending[digest] for digest in wanted - mine}
            self._sending.update(dict.fromkeys(mine, sent))
            try:
                await self._send({digest: blobs[digest] for digest in mine})
            finally:
                for digest in mine:
                    del self._sending[digest]
                sent.set()
            for other in others:
                await other.wait()

    async def _send(self, blobs: Mapping[Digest, Content]) -> None:
        await self._queries.submit((digest, 0) for digest in blobs)
        missing = [item for item in blobs.items() if item[0] not in self._present]
        size = max((digest.size for digest, _ in missing), default=0)
        if self._largest and size > self._largest:
            raise RefusedError(f"takes no file over {self._largest:,} bytes, and one has {size:,}")
        for digest, content in await self._writes.submit((item, item[0].size) for item in missing):
            async with self._streams:
                await self._write_stream(digest, content)
        self._present.update(blobs)

    async def _query_batch(self, digests: list[Digest]) -> list[None]:
        request = pb.FindMissingBlobsRequest(blob_digests=[digest.message for digest in digests])
        answer = await self._connection.call(calls.FIND_MISSING, request, request.ByteSize())
        self._present.update(set(digests) - set(map(Digest.read, answer.missing_blob_digests)))
        return [None] * len(digests)

    async def _read_batch(self, wanted: list[tuple[Digest, Receiver]]) -> list[Exception | None]:
        # A server need not hold the empty blob.
        found: dict[Digest, Message] = {EMPTY: pb.BlobRead()}
        if digests := {digest for digest, _ in wanted} - {EMPTY}:
            request = pb.BatchReadBlobsRequest(digests=[digest.message for digest in digests])
            answer = await self._connection.call(calls.READ_BATCH, request, sum(size for _, size in digests))
            found |= {Digest.read(blob.digest): blob for blob in answer.responses}

        def deliver(digest: Digest, receive: Receiver) -> Exception | None:
            if digest not in found:
                return RefusedError("ignored a blob")
            if error := self._error_of(found[digest]):
                return _unless_lost(error)
            try:
                receive(checked(digest, [found[digest].data]))
            except (BadAnswerError, OSError) as error:
                return error
            return None

        return await in_thread(lambda: [deliver(*item) for item in wanted])

    async def _write_batch(self, blobs: list[tuple[Digest, Content]]) -> list[Exception | None]:
        request = pb.BatchUpdateBlobsRequest()
        errors: dict[Digest, Exception | None] = {}

        def gather() -> None:
            for digest, content in blobs:
                try:
                    with opened(content) as file:
                        request.requests.add(digest=digest.message, data=b"".join(chunks_of(digest, file)))
                except OSError as error:
                    errors[digest] = error

        await in_thread(gather)
        if request.requests:
            answer = await self._connection.call(calls.WRITE_BATCH, request, request.ByteSize())
            errors |= {Digest.read(blob.digest): self._error_of(blob) for blob in answer.responses}
        return [errors.get(digest, RefusedError("ignored a blob")) for digest, _ in blobs]

    def _error_of(self, blob: Message) -> RefusedError | None:
        credentials = self._connection.endpoint.credentials
        return status.of_status(blob.status, credentials) if blob.status.code else None

    def _resource(self, *parts: object) -> str:
        return "/".join(map(str, (self._connection.endpoint.instance, *parts))).lstrip("/")

    async def _read_stream(self, digest: Digest, receive: Receiver) -> None:
        """A stream that is cut goes on from where it stopped."""
        stream = ExitStack()
        next_answer: Callable[[], Any] | None = None
        chunk, offset = bytearray(), 0

        async def fill() -> None:
            nonlocal next_answer, offset
            if next_answer is None:
                request = pb.ReadRequest(resource_name=self._resource("blobs", *digest), read_offset=offset)
                next_answer = stream.enter_context(self._connection.receive_stream(calls.READ, request))
            try:
                # Timed by the chunk, or a trickle of tiny answers would never be late.
                with self._connection.breaker.timed(CHUNK):
                    while len(chunk) < CHUNK and (answer := await next_answer()) is not None:
                        chunk.extend(answer.data)
                        offset += len(answer.data)
            except RefusedError:
                next_answer = None
                raise

        async def next_chunk() -> bytes:
            chunk.clear()
            await self._connection.retried(calls.READ, fill, lambda: offset)
            return bytes(chunk)

        try:
            with stream:
                await in_thread(receive, checked(digest, iter(lambda: trio.from_thread.run(next_chunk), b"")))
        except RefusedError as error:
            raise _unless_lost(error) from None

    async def _write_stream(self, digest: Digest, content: Content) -> None:
        """A stream that is cut starts again, since most servers cannot resume one."""
        while True:
            chunk = self._chunk
            try:
                return await self._connection.retried(
                    calls.WRITE, partial(self._write, digest, content, chunk)
                )
            except RefusedError as error:
                if error.code == "ALREADY_EXISTS":
                    return
                if error.code != error.OVERSIZED or chunk == _SMALL_CHUNK:
                    raise
                self._chunk = _SMALL_CHUNK

    async def _write(self, digest: Digest, content: Content, chunk_size: int) -> None:
        name = self._resource("uploads", uuid.uuid4(), "blobs", *digest)

        def requests(file: BinaryIO) -> Iterator[Message]:
            offset = 0
            for chunk in chunks_of(digest, file, chunk_size):
                last = offset + len(chunk) == digest.size
                yield pb.WriteRequest(resource_name=name, write_offset=offset, data=chunk, finish_write=last)
                offset += len(chunk)

        with opened(content) as file:
            stream, settling = requests(file), CHUNK + digest.size // _COMMIT_SPEED_UP
            answer = await self._connection.send_stream(calls.WRITE, lambda: next(stream, None), settling)
        if answer.committed_size not in (digest.size, -1):  # -1 says that the server already had it
            raise RefusedError("kept only part of a blob")


def _unless_lost(error: RefusedError) -> Exception:
    return BadAnswerError(_LOST) if error.code in ("NOT_FOUND", "DATA_LOSS") else error
