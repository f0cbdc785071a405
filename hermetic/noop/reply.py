"""What one command line prints while a snapshot holds."""

import contextlib
import os
import sys
import zlib
from typing import TYPE_CHECKING

from hermetic import __version__
from hermetic.noop import notes
from hermetic.store import memo

if TYPE_CHECKING:
    from hermetic.noop.snapshot import Snapshot

# All else, besides its words and its folder, that bears on how a command line is read or answered.
_VARIABLES = ("HERMETIC_STORE", "HERMETIC_STORE_MAX_SIZE", "HOME", "GITHUB_ACTIONS", "NO_COLOR", "TERM")


def _question() -> str:
    settings = [os.environ.get(name) for name in _VARIABLES]
    return ascii((__version__, sys.argv[1:], os.getcwd(), settings, os.isatty(2)))


def _path(store: str, question: str) -> str:
    return memo.path_of(store, f"noop/reply-{zlib.crc32(question.encode()):08x}")


def save(snapshot: "Snapshot", output: str, errors: str, status: int) -> None:
    question = _question()
    path = _path(snapshot.store, question)
    reply = (question, snapshot.request, snapshot.saved["id"], output, errors, int(status))
    memo.save(path, f"{path}.{os.getpid()}", reply)


def give() -> int | None:
    """Print the reply to this process's command line and return its exit status, if one holds."""
    try:
        question, named = _question(), os.environ.get("HERMETIC_STORE")
    except OSError:
        return None
    for store in [named] if named else notes.stores_above(os.getcwd()):
        saved = memo.load(_path(store, question))
        if not saved or saved[0] != question:
            continue
        _, request, snapshot_id, output, errors, status = saved
        snapshot = memo.load(memo.path_of(store, f"noop/{request}"))
        if not (snapshot and snapshot["id"] == snapshot_id and notes.still_hold(snapshot["notes"])):
            return None
        notes.mark_used(store, request)
        for stream, text in ((sys.stderr, errors), (sys.stdout, output)):
            with contextlib.suppress(OSError):
                stream.write(text)
        return int(status)
    return None
