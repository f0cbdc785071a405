"""What one command line prints while a snapshot holds."""

import os
import sys
import zlib

from hermetic import __version__
from hermetic.noop import head_start, notes, shelf
from hermetic.store import memo

TYPE_CHECKING = False  # `typing` takes a while to load
if TYPE_CHECKING:
    from hermetic.noop.snapshot import Snapshot

# All else, besides its words and its folder, that bears on how a command line is read or answered.
_VARIABLES = ("HERMETIC_STORE", "HERMETIC_STORE_MAX_SIZE", "HOME", "GITHUB_ACTIONS", "NO_COLOR", "TERM")


def _question() -> str:
    settings = [os.environ.get(name) for name in _VARIABLES]
    return ascii((__version__, shelf.FORMAT, sys.argv[1:], os.getcwd(), settings, os.isatty(2)))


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
        if not (snapshot := shelf.take(store, request)):
            return None
        if (changed := shelf.changed(snapshot)) != [] or snapshot["id"] != snapshot_id:
            shelf.hand_on(store, request, snapshot, changed)
            if changed != [] or not snapshot["repeats"]:
                head_start.give([store])
            return None
        notes.mark_used(store, request)
        for stream, text in ((sys.stderr, errors), (sys.stdout, output)):
            try:  # noqa: SIM105, since contextlib takes a while to load
                stream.write(text)
            except OSError:
                pass
        return int(status)
    return None
