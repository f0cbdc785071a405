"""How much of the time this machine's CPUs could serve us, so that its own delays are not the server's."""

import os
import time
from contextlib import suppress

_LEAST_SHARE = 0.1  # so that even the busiest machine gives up a silent server in the end


class CpuShare:
    def __init__(self) -> None:
        self._time, self._waited = time.monotonic(), _waited()

    def __call__(self) -> float:
        """The share since the last call: 1 on a machine with a CPU to spare."""
        now, waited = time.monotonic(), _waited()
        own = 1 - (waited - self._waited) / (now - self._time)
        self._time, self._waited = now, waited
        # The length of the run queue also speaks for a server or a tunnel on this machine.
        return max(min(own, (os.cpu_count() or 1) / _runnable(), 1), _LEAST_SHARE)


def _waited() -> float:
    """The seconds that this process's threads have spent waiting for a CPU."""
    nanoseconds = 0
    for thread in os.listdir("/proc/self/task"):
        with suppress(OSError, IndexError), open(f"/proc/self/task/{thread}/schedstat") as file:
            nanoseconds += int(file.read().split()[1])
    return nanoseconds / 1e9


def _runnable() -> int:
    with suppress(OSError), open("/proc/loadavg") as file:
        return max(int(file.read().split()[3].partition("/")[0]), 1)
    return 1
