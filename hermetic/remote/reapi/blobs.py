"""The server's content store: small blobs in batches, large ones streamed, every download checked."""

import io
import uuid
from collections.abc import Iterable, Iterator, Mapping
from typing import BinaryIO

import trio

from hermetic.remote.reapi import connection as calls
from hermetic.remote.reapi.batches import Batches
from hermetic.remote.reapi.connection import Connection, in_thread
from hermetic.remote.reapi.content import CHUNK, READ_BYTES, Content, Receiver, checked, chunks_of, opened
from hermetic.remote.reapi.messages import EMPTY, BadAnswerError, Digest, Message, RefusedError, pb

BATCH_BYTES = 3 << 20  # well inside gRPC's 4 MiB
_COMMIT_SPEED_UP = 64  # how much faster than the network a server checks and files a blob
_LOST = "has lost a blob"


class Blobs:
    def __init__(self, connection: Connection, nursery: trio.Nursery, batch_bytes: int) -> None:
        self._connection = connection
        self._queries = Batches(nursery, self._query_batch, batch_bytes)
        self._reads = Batches(nursery, self._read_batch, batch_bytes)
        self._writes = Batches(nursery, self._write_batch, batch_bytes)
        self._streams = trio.CapacityLimiter(4)
        self._present: set[Digest] = {EMPTY}
        self._sending: dict[Digest, trio.Event] = {}

    async def read(self, digest: Digest) -> bytes:
        if digest.size > READ_BYTES:
            raise BadAnswerError(f"offered {digest.size:,} bytes where at most {READ_BYTES:,} belong")
        data = io.BytesIO()
        await self.download([(digest, data.writelines)])
        return data.getvalue()

    async def download(self, wanted: Iterable[tuple[Digest, Receiver]]) -> None:
        wanted = list(wanted)
        await self._reads.submit((item, item[0].size) for item in wanted if self._reads.fits(item[0].size))
        for digest, receive in wanted:
            if not self._reads.fits(digest.size):
                async with self._streams:
                    await self._read_stream(digest, receive)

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
        await self._writes.submit((item, item[0].size) for item in missing if self._writes.fits(item[0].size))
        for digest, content in missing:
            if not self._writes.fits(digest.size):
                async with self._streams:
                    await self._write_stream(digest, content)
        self._present.update(blobs)

    async def _query_batch(self, digests: list[Digest]) -> list[None]:
        request = pb.FindMissingBlobsRequest(blob_digests=[digest.message for digest in digests])
        answer = await self._connection.call(calls.FIND_MISSING, request, request.ByteSize())
        self._present.update(set(digests) - set(map(Digest.read, answer.missing_blob_digests)))
        return [None] * len(digests)

    async def _read_batch(self, wanted: list[tuple[Digest, Receiver]]) -> list[Exception | None]:
        found = {EMPTY: b""}  # a server need not hold the empty blob
        if digests := {digest for digest, _ in wanted} - {EMPTY}:
            request = pb.BatchReadBlobsRequest(digests=[digest.message for digest in digests])
            answer = await self._connection.call(calls.READ_BATCH, request, sum(size for _, size in digests))
            found |= {
                Digest.read(blob.digest): blob.data for blob in answer.responses if not blob.status.code
            }

        def deliver(digest: Digest, receive: Receiver) -> Exception | None:
            if digest not in found:
                return BadAnswerError(_LOST)
            try:
                receive(checked(digest, [found[digest]]))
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
            for blob in answer.responses:
                complaint = self._connection.complaint(blob.status.code, blob.status.message)
                errors[Digest.read(blob.digest)] = RefusedError(complaint) if blob.status.code else None
        return [errors.get(digest, RefusedError("ignored a blob")) for digest, _ in blobs]

    def _resource(self, *parts: object) -> str:
        return "/".join(map(str, (self._connection.endpoint.instance, *parts))).lstrip("/")

    async def _read_stream(self, digest: Digest, receive: Receiver) -> None:
        request = pb.ReadRequest(resource_name=self._resource("blobs", *digest))
        try:
            with self._connection.listen(calls.READ, request) as next_answer:

                async def next_chunk() -> bytes:
                    # Timed by the chunk, or a trickle of tiny answers would never be late.
                    chunk = bytearray()
                    with self._connection.breaker.timed(CHUNK):
                        while len(chunk) < CHUNK and (answer := await next_answer()) is not None:
                            chunk += answer.data
                    return bytes(chunk)

                await in_thread(receive, checked(digest, iter(lambda: trio.from_thread.run(next_chunk), b"")))
        except RefusedError:
            raise BadAnswerError(_LOST) from None

    async def _write_stream(self, digest: Digest, content: Content) -> None:
        name = self._resource("uploads", uuid.uuid4(), "blobs", *digest)

        def requests(file: BinaryIO) -> Iterator[Message]:
            offset = 0
            for chunk in chunks_of(digest, file):
                last = offset + len(chunk) == digest.size
                yield pb.WriteRequest(resource_name=name, write_offset=offset, data=chunk, finish_write=last)
                offset += len(chunk)

        with opened(content) as file:
            stream, settling = requests(file), CHUNK + digest.size // _COMMIT_SPEED_UP
            answer = await self._connection.pour(calls.WRITE, lambda: next(stream, None), settling)
        if answer.committed_size != digest.size:
            raise RefusedError("kept only part of a blob")
