"""What a front end is asked for, and the one place where input files become text."""

import codecs
from collections.abc import Mapping
from dataclasses import dataclass, field

from hermetic.errors import FileError
from hermetic.limits import MIB
from hermetic.probe import Probe

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


@dataclass(frozen=True)
class Source:
    """A front end is a function `load(source, text) -> Graph`. It writes nothing."""

    file: str  # absolute
    cwd: str  # absolute, after -C
    probe: Probe
    config: Mapping[str, str] = field(default_factory=dict)  # -c
    profile: str | None = None  # -p
    root: str | None = None  # --root, absolute
    host_paths: tuple[str, ...] = ()  # --host, absolute; the caller adds them to the graph
    store: str | None = None  # --store, absolute
    pass_env: tuple[str, ...] = ()  # --pass-env
    goals: tuple[str, ...] = ()  # the command line's targets, and for make its NAME=VALUE words


def encoding_of(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if len(data) >= 2 and data[:2].count(0) == 1:  # UTF-16 with no mark: these formats start in ASCII
        return "utf-16-le" if data[0] else "utf-16-be"
    return "utf-8"


def decode(file: str, data: bytes) -> str:
    """Text with LF line ends. Bytes that are not UTF-8 become surrogate escapes, as in file names."""
    encoding = encoding_of(data)
    try:
        text = data.decode(encoding, "surrogateescape" if encoding.startswith("utf-8") else "strict")
    except UnicodeDecodeError as error:
        raise FileError(file, None, f"byte {error.start} is not valid {encoding}; save it as UTF-8") from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise FileError(file, line, "holds a NUL byte, so it is not text; save it as UTF-8")
    return text.replace("\r\n" if "\n" in text else "\r", "\n")


def read_text(probe: Probe, file: str, limit: int) -> str:
    try:
        data = probe.read(file, limit)
    except OSError as error:
        raise FileError(file, None, f"cannot be read: {error.strerror}") from None
    if len(data) > limit:
        raise FileError(file, None, f"is larger than the limit of {limit // MIB} MiB; split it")
    return decode(file, data)
