"""A blob's bytes on their way to or from a server."""

import io
import os
from collections.abc import Callable, Iterable, Iterator
from hashlib import sha256
from typing import BinaryIO

from hermetic.remote.reapi.messages import BadAnswerError, Digest

Content = bytes | str  # the bytes, or the path of a file that holds them
# Called in a thread with a blob's chunks. They end in BadAnswerError if they are not the blob's.
Receiver = Callable[[Iterable[bytes]], None]

CHUNK = 1 << 20
READ_BYTES = 64 << 20  # the most that is taken into memory on the server's word


def opened(content: Content) -> BinaryIO:
    if isinstance(content, bytes):
        return io.BytesIO(content)
    return open(os.open(content, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb")


def chunks_of(digest: Digest, file: BinaryIO, size: int = CHUNK) -> Iterator[bytes]:
    """The last chunk is held back unless the file is still the blob, since not every server checks."""
    hasher, left = sha256(), digest.size
    while left:
        chunk = file.read(min(left, size))
        hasher.update(chunk)
        left -= len(chunk)
        if not chunk or (not left and hasher.hexdigest() != digest.hash):
            raise OSError("a file changed while it was being sent")
        yield chunk


def checked(digest: Digest, chunks: Iterable[bytes]) -> Iterator[bytes]:
    hasher, size = sha256(), 0
    for chunk in chunks:
        hasher.update(chunk)
        size += len(chunk)
        if size > digest.size:
            break
        yield chunk
    if (hasher.hexdigest(), size) != digest:
        raise BadAnswerError("sent a blob that does not match its hash")
