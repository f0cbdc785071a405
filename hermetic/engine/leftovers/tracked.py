"""Asks git what a clean checkout holds: at most once a build, and only to spare a second run."""

import os
import subprocess

import trio

_LIST = ("git", "-c", "core.fsmonitor=false", "ls-files", "-z", "-t", "--cached", "--modified")


class Tracked:
    """The files that git tracks, relative to the root. Without git or a repository there are none."""

    def __init__(self, root: str) -> None:
        self._root = root
        self._lock = trio.Lock()
        self._modified: dict[str, bool] | None = None
        self._paths: set[str] = set()

    async def unmodified(self) -> set[str]:
        return {path for path, modified in (await self._files()).items() if not modified}

    async def paths(self) -> set[str]:
        """The files, and the folders that hold them."""
        await self._files()
        return self._paths

    async def _files(self) -> dict[str, bool]:
        async with self._lock:
            if self._modified is None:
                lines = sorted((await self._ask()).split("\0")[:-1], key=lambda line: line[0] == "C")
                self._modified = {line[2:]: line[0] == "C" for line in lines}
                for path in self._modified:
                    while path and path not in self._paths:
                        self._paths.add(path)
                        path = os.path.dirname(path)
            return self._modified

    async def _ask(self) -> str:
        try:
            done = await trio.run_process(
                _LIST, cwd=self._root, capture_stdout=True, stderr=subprocess.DEVNULL, check=False
            )
        except OSError:
            return ""
        return os.fsdecode(done.stdout)
