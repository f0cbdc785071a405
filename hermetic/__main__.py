"""The `hermetic` command. It tries the server, then the no-op path, before it imports anything else."""

import gc
import os
import sys

from hermetic.server import client

_INTERRUPTED = 130
_BUILDING = ("build", "audit", "verify", "test")
# With one of these a command builds nothing, or keeps a session of its own.
_UNSERVED = {"-h", "--help", "--plan", "--watch"}


def main() -> None:
    if sys.getfilesystemencoding() != "utf-8":  # a name in a manifest must mean the same bytes in any locale
        os.execv(sys.executable, [sys.executable, "-P", "-X", "utf8", "-m", "hermetic", *sys.argv[1:]])
    gc.set_threshold(100_000)  # imports and graphs make many objects and no garbage
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")
    try:
        status = _run(sys.argv[1:])
    except KeyboardInterrupt:
        status = _INTERRUPTED
    for stream in (sys.stdout, sys.stderr):
        try:  # noqa: SIM105, since contextlib takes a while to load
            stream.flush()
        except (OSError, AttributeError):
            pass
    os._exit(status)  # tearing down the interpreter would add a tenth to a small build


def _run(words: list[str]) -> int:
    builds = bool(words) and words[0] in _BUILDING and _UNSERVED.isdisjoint(words)
    if builds and (status := client.run("hermetic", _folder(words))) is not None:
        return status
    from hermetic.noop import reply

    if (status := reply.give()) is not None:
        return status
    from hermetic.cli.lean import skip_trio_networking
    from hermetic.cli.main import dispatch

    skip_trio_networking()
    return dispatch()


def _folder(words: list[str]) -> str:
    """What -C names. It only chooses the server, and any server gives the same result."""
    folder = "."
    for word, following in zip(words, [*words[1:], "."], strict=True):
        if word.startswith("-C"):
            folder = word[2:] or following
    return folder


if __name__ == "__main__":
    main()
