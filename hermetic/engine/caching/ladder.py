"""The materialisation ladder: the tree cache, then the blobs, then the remote cache."""

from collections.abc import Iterable

import trio

from hermetic.engine.resolution import Resolution
from hermetic.engine.session import Session


class Ladder:
    def __init__(self, session: Session, done: dict[str, Resolution]) -> None:
        self._session = session
        self._done = done
        self.lost: set[str] = set()  # hits whose bytes are nowhere; the last rung is to run them again
        self.careful: set[str] = set()  # so a hit for one of these counts only with its bytes in hand
        self.closed: set[str] = set()  # in-place steps whose trees are on disk with all those below them

    async def climb(self, resolution: Resolution) -> bool:
        folders, remote, tree = self._session.folders, self._session.remote, resolution.tree
        assert tree
        if folders.materialise(tree):
            return True
        if resolution.target.union:
            await self._climb_all([self._done[dep] for dep in resolution.deps])
        elif remote:
            await remote.fetch(tree)
        return folders.materialise(tree) is not None

    async def provide(self, resolutions: Iterable[Resolution]) -> bool:
        """Put the trees on disk, or note what is lost. An in-place step brings all that it depends on."""
        wanted = {resolution.target.name: resolution for resolution in resolutions}
        pending = list(wanted.values()) if self._session.steps else []
        while pending:
            for dep in pending.pop().target.deps:
                if dep not in wanted and dep not in self.closed:
                    wanted[dep] = self._done[dep]
                    pending.append(wanted[dep])
        lost = await self._climb_all(list(wanted.values()))
        self.lost.update(lost)
        if not lost:
            self.closed.update(wanted)
        return not lost

    async def _climb_all(self, resolutions: list[Resolution]) -> list[str]:
        lost: list[str] = []

        async def climb(resolution: Resolution) -> None:
            if not await self.climb(resolution):
                lost.append(resolution.target.name)

        materialise = self._session.folders.materialise
        if missing := [each for each in resolutions if each.tree and not materialise(each.tree)]:
            async with trio.open_nursery() as nursery:
                for resolution in missing:
                    nursery.start_soon(climb, resolution)
        return lost
