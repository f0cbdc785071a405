"""The checkout's own modification times, for a run that is never cached and so may depend on them."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from paths import join


@dataclass(frozen=True)
class RealTimes(Mapping[str, int]):
    """For `Grants.times`. It asks the disk for each path, and cannot list them."""

    root: str

    def __getitem__(self, path: str) -> int:
        try:
            return os.lstat(join(self.root, path)).st_mtime_ns
        except OSError:
            raise KeyError(path) from None

    def __iter__(self) -> Iterator[str]:
        return iter(())

    def __len__(self) -> int:
        return 0
