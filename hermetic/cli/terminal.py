"""A pseudo-terminal for a sandboxed shell: it gets job control, but cannot control the user's terminal."""

import os
import select
import signal
import termios
import threading
import tty
from collections.abc import Iterator
from contextlib import contextmanager, suppress


@contextmanager
def relayed_terminal(wanted: bool) -> Iterator[str | None]:
    """The path of a new terminal that mirrors ours, or None if we have none."""
    if not (wanted and os.isatty(0) and os.isatty(1)):
        yield None
        return
    ours, theirs = os.openpty()
    settings = termios.tcgetattr(0)
    termios.tcsetattr(theirs, termios.TCSANOW, settings)

    def resize(*_: object) -> None:
        termios.tcsetwinsize(ours, termios.tcgetwinsize(0))

    resize()
    previous = signal.signal(signal.SIGWINCH, resize)
    relay = threading.Thread(target=_relay, args=(ours,), daemon=True)
    tty.setraw(0, termios.TCSANOW)
    relay.start()
    try:
        yield os.ttyname(theirs)
    finally:
        os.close(theirs)
        relay.join(timeout=1)
        signal.signal(signal.SIGWINCH, previous)
        termios.tcsetattr(0, termios.TCSADRAIN, settings)


def _relay(terminal: int) -> None:
    with suppress(OSError):  # EIO once nobody has the other end
        while True:
            for source in select.select([0, terminal], [], [])[0]:
                if not (data := os.read(source, 4096)):
                    return
                while data:
                    data = data[os.write(terminal if source == 0 else 1, data) :]
