"""Show a run another date, through libfaketime. The kernel cannot: a time namespace leaves the date alone."""

import time
from collections.abc import Mapping
from glob import glob

# Another year, month, day, weekday, hour and minute.
LATER = ((400 * 24 + 7) * 60 + 11) * 60
NOT_INSTALLED = (
    "libfaketime is not installed, so a recipe that records only the date passes; install the package "
    "libfaketime"
)
# Why a run on another date may show nothing.
HANGS = "the recipe hangs under libfaketime"
DISTURBS = "libfaketime itself disturbs the recipe, which therefore stays unverified"
FAILS = "the recipe fails on a later date, and therefore stays unverified"

_TICK = 0.02  # seconds; more than the kernel's coarse clock can lag
_PLACES = ("/usr/lib/*-linux-*/faketime", "/usr/lib*/faketime", "/usr/local/lib/faketime")


def until_next_second() -> float:
    """How long to wait for the clock to read differently."""
    return 1 - time.time() % 1 + _TICK


def find_library() -> str | None:
    return next((path for place in _PLACES for path in sorted(glob(f"{place}/libfaketimeMT.so.1"))), None)


def shifted(library: str, environment: Mapping[str, str], seconds: int) -> tuple[tuple[str, str], ...]:
    """The variables that move the date, for a run that has `environment`."""
    return (
        ("LD_PRELOAD", f"{environment.get('LD_PRELOAD', '')} {library}".strip()),
        ("FAKETIME", f"+{seconds}"),
        # The times of inputs are fixed on every date, and a moved monotonic clock makes timed waits hang.
        ("NO_FAKE_STAT", "1"),
        ("FAKETIME_DONT_FAKE_MONOTONIC", "1"),
    )
