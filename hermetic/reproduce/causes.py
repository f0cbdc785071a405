"""Guesses at why two runs of a recipe differ, each with its remedy."""

import os
import re
import time
from typing import AnyStr

TIME = "a timestamp: leave it out, or take it from $SOURCE_DATE_EPOCH"
DATE = "today's date: leave it out, or take it from $SOURCE_DATE_EPOCH"
TOOL_CACHE = "a stale file in its tool-caches, which are now emptied; or else the clock, or a random value"
ORDER = "the same lines in another order, as from parallel jobs or a hash table: sort them"
CPUS = "the number of CPUs, or another count that varies: keep it out of the output"
TEMPORARY = "the name of a temporary file: use a fixed name, since /tmp is private to the recipe"
RANDOM = "a random value, or a hash of something that varies: fix the seed, or derive it from the inputs"
NAMES = "a file name made from the time, a random value or the number of CPUs: use a fixed name"
BUILD_ID = "the build id follows a difference later in the file, often __DATE__ or __TIME__"
GZIP = "the timestamp in a gzip header: use gzip -n"
TAR = 'a timestamp in a tar header: use tar --sort=name --mtime="@$SOURCE_DATE_EPOCH"'
ZIP = "a timestamp in a zip header: set the files' times to $SOURCE_DATE_EPOCH, and use zip -X"
AR = "a timestamp in an ar header: use ar D"
FLAKY = "the recipe fails only at times: look for a race, or a use of the clock or the number of CPUs"
UNKNOWN = "something that the sandbox does not pin: the clock, random values, the number of CPUs, or a race"

_CLOCK = re.compile(r"\d\d:\d\d|\d{4}-\d\d-\d\d|(?<!\d)20\d\d[01]\d[0-3]\d(?:[-_T]?\d{4,6})?(?!\d)")
_AROUND = 24  # characters on each side of the first difference that are searched for a clue
_YEAR = 365 * 86400


def leftover(paths: str) -> str:
    return (
        f"the recipe takes {paths} from the checkout, and makes something else where that is absent: "
        "list it in `outputs`, or take it out of `inputs`"
    )


def agreement(old: AnyStr, new: AnyStr) -> int:
    """The length of the start that they share."""
    pairs = enumerate(zip(old, new, strict=False))
    return next((index for index, (one, other) in pairs if one != other), min(len(old), len(new)))


def strings(data: bytes) -> list[str]:
    return [match.decode() for match in re.findall(rb"[ -~]{4,}", data)]


def of_text(old: str, new: str) -> str:
    if sorted(old.splitlines()) == sorted(new.splitlines()) and old.splitlines() != new.splitlines():
        return ORDER
    at = agreement(old, new)
    words = [_word_at(text, at) for text in (old, new)]
    start = max(at - _AROUND, 0)
    if any(match.start() <= at <= match.end() for match in _CLOCK.finditer(old, start, at + _AROUND)):
        return TIME
    if any(_is_recent(int(digits[:10])) for digits in re.findall(r"(?<!\d)\d{10,19}", words[0])):
        return TIME
    if re.search(r"/tmp/\S*$|\btmp\.\w*$", old[max(at - 4 * _AROUND, 0) : at]):
        return TEMPORARY
    numbers = [re.sub(r"^\D+", "", word) for word in words]
    if all(re.fullmatch(r"\d{1,3}", number) for number in numbers):
        if str(len(os.sched_getaffinity(0))) in numbers:
            return CPUS
    elif all(re.fullmatch(r"[\w+/=-]{8,}", word) and re.search(r"\d", word) for word in words):
        return RANDOM
    return TIME if _CLOCK.search(old, start, at + _AROUND) else UNKNOWN


def of_binary(head: bytes, old: bytes, new: bytes, at: int, offset: int) -> str:
    """`old` and `new` first differ at index `at`, which is `offset` in a file that starts with `head`."""
    if head.startswith(b"\x1f\x8b") and 4 <= offset < 8:
        return GZIP
    if (
        head[257:262] == b"ustar"
        and 136 <= offset % 512 < 148
        and old[at - offset % 512 + 257 :][:5] == b"ustar"
    ):
        return TAR
    if b"PK\x03\x04" in old[max(at - 13, 0) : max(at - 6, 0)]:
        return ZIP
    if head.startswith(b"!<arch>\n") and b"`\n" in old[at + 30 : at + 44]:
        return AR
    if head.startswith(b"\x7fELF") and b"GNU\0" in old[max(at - 6, 0) : at]:
        rest = at + 32  # past the build id, which only follows the real difference
        if (later := agreement(old[rest:], new[rest:]) + rest) < min(len(old), len(new)):
            return of_binary(b"", old, new, later, offset + later - at)
        return BUILD_ID
    if all(32 <= byte < 127 for byte in old[at : at + 1] + new[at : at + 1]):
        start = max(at - 4 * _AROUND, 0)
        cause = of_text(*(data[start : at + _AROUND].decode("latin-1") for data in (old, new)))
        if cause != UNKNOWN:
            return cause
    stamps = (int.from_bytes(data[at : at + 4], "little") for data in (old, new))
    return TIME if all(map(_is_recent, stamps)) else UNKNOWN


def _word_at(text: str, at: int) -> str:
    """The letters and digits around an index."""
    before = re.split(r"[^\w+/=.-]", text[max(at - 64, 0) : at])[-1]
    return before + re.split(r"[^\w+/=.-]", text[at : at + 64])[0]


def _is_recent(seconds: int) -> bool:
    return abs(seconds - time.time()) < _YEAR
