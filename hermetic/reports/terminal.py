"""Text that is safe to send to a terminal, or to a CI system that reads commands from its log."""

import os
import re
from typing import TextIO

BOLD, DIM, RED, GREEN, YELLOW = "1", "2", "1;31", "32", "33"

_CI_COMMAND = (
    r"(?im)(?:^[^\S\n]*(?=::)|##(?=\[))(?=(?:::|\[)"
    r"(?:error|warning|notice|debug|echo|(?:end)?group|(?:add|remove|save|set|stop)-\w+)\b)"
)


def is_terminal(stream: TextIO) -> bool:
    return stream.isatty() and os.environ.get("TERM") != "dumb"


def wants_colour(stream: TextIO) -> bool:
    return is_terminal(stream) and not os.environ.get("NO_COLOR")


def paint(text: str, style: str, colour: bool) -> str:
    return f"\x1b[{style}m{text}\x1b[0m" if colour else text


def block(lines: list[str]) -> str:
    """Whole lines, with a backslash before anything that GitHub Actions would take as a command."""
    text = "".join(f"{line}\n" for line in lines)
    return re.sub(_CI_COMMAND, r"\g<0>\\", text) if "::" in text or "##[" in text else text
