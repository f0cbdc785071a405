"""Run targets on a build farm. Nothing observes such a run, so its key is all that it was sent."""

import os
import time
from collections.abc import Awaitable, Callable, Iterable, Mapping
from functools import partial
from typing import TYPE_CHECKING

import trio

from hermetic import limits
from hermetic.engine.caching.check import Checker
from hermetic.engine.interfaces import Events
from hermetic.engine.recipe import hash_of
from hermetic.engine.resolution import Resolution
from hermetic.graph import Graph, Target
from hermetic.options import Options
from hermetic.probe import digest_of
from hermetic.remote.admission import fit_on_disk
from hermetic.remote.farm import inputs, results
from hermetic.remote.farm.inputs import InputRoot
from hermetic.remote.farm.results import FarmResult
from hermetic.remote.hashes import Digests
from hermetic.remote.reapi import merkle
from hermetic.remote.reapi.action import Action, action
from hermetic.remote.reapi.content import Content
from hermetic.remote.reapi.messages import BadAnswerError, Digest, Message, RefusedError
from hermetic.remote.server import Server
from hermetic.report import Status
from hermetic.store import trees
from hermetic.store.folders import Folders
from hermetic.store.traces import DEP, Request, Shallow
from hermetic.store.trees import Entry
from paths import FILE, LINK, scratch

if TYPE_CHECKING:
    from hermetic.remote.reapi.client import Client

_AT_ONCE = 32
_EXPLAINED = 113  # run.sh's status when it has printed why the run is of no use
# How a farm may say that an input is missing: the API's code, then Buildbarn's and buildbox's.
_INPUT_MISSING = ("FAILED_PRECONDITION", "NOT_FOUND", "INTERNAL")


class _UnfitError(Exception):
    """Why this target must run here."""


class Farm:
    def __init__(
        self,
        graph: Graph,
        options: Options,
        folders: Folders,
        checker: Checker,
        fetch: Callable[[str], Awaitable[bool]],
        events: Events,
        server: Server,
        cache: Server | None,
        digests: Digests,
        platform: Mapping[str, str],
    ) -> None:
        self._graph = graph
        self._options = options
        self._folders = folders
        self._checker = checker
        self._fetch = fetch
        self._events = events
        self._server = server
        self._cache = cache
        self._digests = digests
        self._platform = platform
        self._places = trio.CapacityLimiter(_AT_ONCE)

    async def execute(
        self, target: Target, deps: list[Resolution], stopping: Callable[[], bool]
    ) -> Resolution | None:
        if _needs_this_machine(target):
            return None
        async with self._places:
            with self._server.tolerated("what it cannot run is built here"):
                try:
                    return None if stopping() else await self._resolve(target, deps)
                except _UnfitError as reason:
                    self._events.message(target.name, f"runs here, not on the farm: {reason}")
        return None

    async def _resolve(self, target: Target, deps: list[Resolution]) -> Resolution | None:
        endpoint = self._server.endpoint
        edges = {dep.target.name: dep.tree or "" for dep in deps}
        try:
            root = InputRoot(self._folders, self._checker, target, edges)
        except OSError:
            return None  # the sandbox says what is wrong, if the recipe needs that file at all
        where = str(endpoint.address), endpoint.instance, sorted(self._platform.items()), self._host_paths
        key = hash_of(digest_of(trees.encode(root.tree)), target.timeout, where)
        started = time.monotonic()
        status: Status = "shallow-hit"
        result = None if self._options.no_cache else results.recall(self._folders.store, target.name, key)
        if result is None or not self._folders.materialise(result.tree):
            storage = await self._storage()
            if not await self._provide(deps):
                return None
            self._events.started(target.name)
            result, cached = await self._run(storage, target, root, fresh=self._options.no_cache)
            status = "remote-hit" if cached else "ran-remote"
            results.remember(self._folders.store, target.name, key, result)
        requests = tuple(Request(DEP, *edge) for edge in edges.items())
        trace = Shallow(target.name, {"farm": key}, result.tree, requests=requests)
        seconds = time.monotonic() - started
        return Resolution(target, status, trace, log=result.log, started=started, seconds=seconds)

    async def _provide(self, deps: list[Resolution]) -> bool:
        """Put their trees on disk. What is lost is left for the coordinator to rebuild."""
        folders = self._folders
        absent = [dep.trace for dep in deps if dep.trace and not folders.materialise(dep.trace.output)]
        async with trio.open_nursery() as nursery:
            for trace in absent:
                union = self._graph.targets[trace.target].union
                for tree in [edge.value for edge in trace.edges] if union else [trace.output]:
                    nursery.start_soon(self._fetch, tree)
        return all(folders.materialise(dep.tree) for dep in deps if dep.tree)

    @property
    def _host_paths(self) -> list[str]:
        """A worker that lacks one might use another tool of the same name, and succeed."""
        graph, probe = self._graph, self._folders.store.probe
        return [path for path in (*graph.host_paths, *graph.host_bin) if probe.kind(path)]

    async def _storage(self) -> "Client":
        """Where the farm finds inputs and leaves outputs: at its own address, or else at the cache's."""
        farm = await self._server.client()
        if await farm.stores_blobs():
            return farm
        if self._cache is None or self._cache is self._server:
            raise RefusedError("stores no files; give the address of its storage with --remote-cache")
        return await self._cache.client()

    async def _run(
        self, storage: "Client", target: Target, root: InputRoot, fresh: bool
    ) -> tuple[FarmResult, bool]:
        """The result, and whether it came from the farm's own cache."""
        try:
            response = await self._send(storage, target, root, fresh)
        except ValueError:
            raise _UnfitError("the API cannot carry a name that is not UTF-8") from None
        except OSError:
            raise _UnfitError("an input changed while it was being sent") from None
        if response is None:
            raise _UnfitError("it timed out")
        if code := response.result.exit_code:
            said = os.fsdecode(await storage.stdout(response.result)).strip() if code == _EXPLAINED else ""
            raise _UnfitError(said[:200] or f"it could not be started (status {code})")
        try:
            return await self._collect(storage, response.result), response.cached_result
        except BadAnswerError:
            if fresh or not response.cached_result:
                raise
        return await self._run(storage, target, root, fresh=True)  # it had kept the result but not its files

    async def _send(self, storage: "Client", target: Target, root: InputRoot, fresh: bool) -> Message | None:
        farm = await self._server.client()
        if not farm.limits.absolute_links and any(
            entry.target.startswith("/") for entry in root.tree.values()
        ):
            raise _UnfitError("the farm takes no link to an absolute path")
        run, blobs = await self._describe(target, root)
        await storage.blobs.upload(blobs)
        try:
            return await farm.executor.execute(run.digest, target.name, fresh)
        except RefusedError as error:
            if error.code not in _INPUT_MISSING or not await storage.blobs.restore(blobs):
                raise
        return await farm.executor.execute(run.digest, target.name, fresh)

    async def _describe(self, target: Target, root: InputRoot) -> tuple[Action, dict[Digest, Content]]:
        files = {blob: content for blob, content in root.contents.items() if isinstance(content, str)}
        digests = await self._digests.of(files)
        digests |= {blob: Digest.of(data) for blob, data in root.contents.items() if isinstance(data, bytes)}

        def node(entry: Entry) -> merkle.Node:
            if entry.kind == FILE:
                return merkle.File(digests[entry.blob], entry.executable)
            return merkle.Link(entry.target) if entry.kind == LINK else None

        top, folders = merkle.encode({path: node(entry) for path, entry in root.tree.items()})
        command = ["/usr/bin/env", "-i", "/bin/sh", inputs.RUN, *self._host_paths]
        run = action(command, [inputs.OUT], top, self._platform, target.timeout)
        return run, {**run.blobs, **folders, **{digests[blob]: root.contents[blob] for blob in digests}}

    async def _collect(self, client: "Client", result: Message) -> FarmResult:
        if max(result.stdout_digest.size_bytes, len(result.stdout_raw)) > limits.LOG_BYTES:
            raise _UnfitError("its log is too long")
        nodes = await client.folder(result, inputs.OUT)
        if not fit_on_disk(self._folders, nodes):
            raise BadAnswerError("sent a tree with a name that is too long")
        out = self._folders.store.new_folder()
        try:
            files = []
            for path, node in sorted(nodes.items()):
                if isinstance(node, merkle.File):
                    files.append((node.digest, partial(_write, f"{out}/{path}", node.executable)))
                elif node is None:
                    os.mkdir(f"{out}/{path}")
                else:
                    os.symlink(node.target, f"{out}/{path}")
            await client.blobs.download(files)
            log = await client.stdout(result)
            return FarmResult(await trio.to_thread.run_sync(self._folders.ingest, out), log)
        finally:
            scratch.remove(out)


def _needs_this_machine(target: Target) -> bool:
    return bool(
        target.in_place  # it does not declare what it reads
        or target.pass_env  # the value may be a secret
        or target.outputs  # only the sandbox can tell what a run wrote in the workspace
        or target.input_targets
        or target.tool_caches
        or target.home_links
        or any(".git" in pattern.split("/") for pattern in target.inputs)  # it may lie outside the workspace
        or target.network
        or target.sha256
        or not target.cache
    )


def _write(path: str, executable: bool, chunks: Iterable[bytes]) -> None:
    with open(path, "xb") as file:
        file.writelines(chunks)
        os.fchmod(file.fileno(), 0o755 if executable else 0o644)
