"""Puts a hit's tree on disk: from the tree cache, else from the blobs, else from the remote cache."""

from collections.abc import Iterable

import trio

from hermetic.engine.interfaces import RemoteServices
from hermetic.engine.resolution import Resolution
from hermetic.store.folders import Folders


class Materialiser:
    def __init__(self, folders: Folders, remote: RemoteServices | None, done: dict[str, Resolution]) -> None:
        self._folders = folders
        self._remote = remote
        self._done = done
        self.lost: set[str] = set()  # hits whose bytes are nowhere; they must run again
        self.must_fetch: set[str] = set()  # a hit for one of these counts only once its tree is on disk

    async def fetch(self, resolution: Resolution) -> bool:
        folders, remote, tree = self._folders, self._remote, resolution.tree
        assert tree
        if folders.materialise(tree):
            return True
        if resolution.target.union:
            await self._fetch_all([self._done[dep] for dep in resolution.deps])
        elif remote:
            await remote.fetch(tree)
        return folders.materialise(tree) is not None

    async def provide(self, resolutions: Iterable[Resolution]) -> bool:
        """Put the trees on disk, or note what is lost."""
        wanted = {resolution.target.name: resolution for resolution in resolutions}
        lost = await self._fetch_all(list(wanted.values()))
        self.lost.update(lost)
        return not lost

    async def _fetch_all(self, resolutions: list[Resolution]) -> list[str]:
        lost: list[str] = []

        async def fetch(resolution: Resolution) -> None:
            if not await self.fetch(resolution):
                lost.append(resolution.target.name)

        materialise = self._folders.materialise
        if missing := [each for each in resolutions if each.tree and not materialise(each.tree)]:
            async with trio.open_nursery() as nursery:
                for resolution in missing:
                    nursery.start_soon(fetch, resolution)
        return lost
