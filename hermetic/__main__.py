"""The `hermetic` command. It tries the no-op path before it imports anything else."""

import contextlib
import gc
import os
import sys
from typing import NoReturn

from hermetic.noop import reply

_INTERRUPTED = 130


def main() -> NoReturn:
    if sys.getfilesystemencoding() != "utf-8":  # a name in a manifest must mean the same bytes in any locale
        os.execv(sys.executable, [sys.executable, "-P", "-X", "utf8", "-m", "hermetic", *sys.argv[1:]])
    gc.set_threshold(100_000)  # imports and graphs make many objects and no garbage
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")
    try:
        if (status := reply.give()) is None:
            from hermetic.cli.main import dispatch

            status = dispatch()
    except KeyboardInterrupt:
        status = _INTERRUPTED
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError, AttributeError):
            stream.flush()
    os._exit(status)  # tearing down the interpreter would add a tenth to a small build


if __name__ == "__main__":
    main()
