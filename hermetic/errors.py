"""Exit statuses, and the errors that reach a user as a message."""

from collections.abc import Iterable
from enum import IntEnum


class Exit(IntEnum):
    OK = 0
    FAILED = 1
    USAGE = 2
    VIOLATIONS = 3
    NOT_REPRODUCIBLE = 4
    NO_SANDBOX = 5
    INTERRUPTED = 130


class HermeticError(Exception):
    """Ends the command with its message and no traceback."""

    status = Exit.FAILED


class UsageError(HermeticError):
    """A bad command line or input file."""

    status = Exit.USAGE


class FileError(UsageError):
    """A fault at a place in an input file. The message gives the cause and the fix."""

    def __init__(self, file: str, line: int | None, message: str) -> None:
        super().__init__(f"{file}:{line}: {message}" if line else f"{file}: {message}")


class NoSandboxError(HermeticError):
    status = Exit.NO_SANDBOX


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """A clause that names the nearest known word, or nothing."""
    from difflib import get_close_matches

    return "".join(f"; did you mean {near}?" for near in get_close_matches(word, list(known), n=1))
