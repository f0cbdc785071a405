"""The store names a blob by BLAKE2b and servers by SHA-256. Whatever crosses is checked against both."""

from collections.abc import Iterable, Mapping
from hashlib import sha256

import trio

from hermetic.probe import FileChangedError, hasher
from hermetic.remote.reapi.content import CHUNK, opened
from hermetic.remote.reapi.messages import BadAnswerError, Digest


class Digests:
    def __init__(self) -> None:
        self._known: dict[str, Digest] = {}
        self._threads = trio.CapacityLimiter(2)

    async def of(self, files: Mapping[str, str]) -> dict[str, Digest]:
        """Takes a file for each blob id. Raises OSError if one does not hold that blob."""
        if not files.keys() <= self._known.keys():
            await trio.to_thread.run_sync(self._measure, files, limiter=self._threads)
        return {blob: self._known[blob] for blob in files}

    def _measure(self, files: Mapping[str, str]) -> None:
        for blob, path in files.items():
            if blob in self._known:
                continue
            ours, theirs, size = hasher(), sha256(), 0
            with opened(path) as file:
                while chunk := file.read(CHUNK):
                    trio.from_thread.check_cancelled()
                    ours.update(chunk)
                    theirs.update(chunk)
                    size += len(chunk)
            if ours.hexdigest() != blob:
                raise FileChangedError(path)
            self._known[blob] = Digest(theirs.hexdigest(), size)


def checked(blob: str, chunks: Iterable[bytes]) -> Iterable[bytes]:
    """The chunks, ending in BadAnswerError unless they are the blob's."""
    content = hasher()
    for chunk in chunks:
        content.update(chunk)
        yield chunk
    if content.hexdigest() != blob:
        raise BadAnswerError("sent a blob that does not match its hash")
