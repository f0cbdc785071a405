"""Joins the cache, the publisher and the farm into the one `RemoteServices` that the coordinator calls."""

from collections.abc import AsyncIterator, Callable
from contextlib import ExitStack, asynccontextmanager, closing
from dataclasses import dataclass

import trio

from hermetic.engine.caching.check import Checker
from hermetic.engine.interfaces import Candidates, Events
from hermetic.engine.resolution import Resolution
from hermetic.graph import Graph, Target
from hermetic.options import Options
from hermetic.remote.cache import Cache
from hermetic.remote.farm import Farm
from hermetic.remote.hashes import Digests
from hermetic.remote.publisher import Publisher
from hermetic.remote.server import Server
from hermetic.remote.settings import Settings
from hermetic.store.folders import Folders
from hermetic.store.index import Answers
from hermetic.store.traces import Shallow


@dataclass
class Services:
    cache: Cache | None = None
    publisher: Publisher | None = None
    farm: Farm | None = None

    async def candidates(
        self, target: Target, recipe: str, ask_again: Callable[[Shallow], Answers]
    ) -> Candidates:
        return await self.cache.candidates(target, recipe, ask_again) if self.cache else Candidates()

    async def fetch(self, tree: str) -> bool:
        return self.cache is not None and await self.cache.fetch(tree)

    def offer(self, resolution: Resolution) -> None:
        if self.publisher:
            self.publisher.offer(resolution)

    async def execute(
        self, target: Target, deps: list[Resolution], stopping: Callable[[], bool]
    ) -> Resolution | None:
        return await self.farm.execute(target, deps, stopping) if self.farm else None


@asynccontextmanager
async def opened(
    settings: Settings,
    graph: Graph,
    options: Options,
    folders: Folders,
    checker: Checker,
    events: Events,
    warnings: list[str],
) -> AsyncIterator[Services]:
    """Leaving it waits for the uploads, for as long as the server keeps up."""
    services, digests = Services(), Digests()
    with ExitStack() as stack:
        async with trio.open_nursery() as background:
            servers = {
                endpoint: stack.enter_context(
                    closing(Server(endpoint, folders.store.probe, warnings, background))
                )
                for endpoint in {settings.cache, settings.farm}
                if endpoint
            }
            async with trio.open_nursery() as uploads:
                if settings.cache and (folders.store.writable or options.plan):
                    server = servers[settings.cache]
                    services.cache = cache = Cache(folders, checker, server, settings.accept)
                    if settings.upload != "none" and not options.plan:
                        services.publisher = Publisher(
                            folders.store,
                            server,
                            cache,
                            digests,
                            settings.upload,
                            checker.in_place.violations,
                            uploads,
                        )
                if settings.farm and not (options.recording or options.plan):  # recording is there to observe
                    services.farm = Farm(
                        graph,
                        options,
                        folders,
                        checker,
                        services.fetch,
                        events,
                        servers[settings.farm],
                        servers[settings.cache] if settings.cache else None,
                        digests,
                        settings.platform,
                    )
                yield services
                if services.publisher:
                    services.publisher.finish()
            background.cancel_scope.cancel()
