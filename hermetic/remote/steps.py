"""The remote cache as observed steps use it. Any thread may call; the network has a thread of its own.

A listing has a command's traces. Each trace's bundle names its fact sets and its blobs.
"""

import threading
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable
from contextlib import closing, suppress
from functools import partial
from queue import SimpleQueue
from typing import TypeVar

import trio

from hermetic.remote import entries, hashes, listings
from hermetic.remote.entries import Bundle, Listed, Listing
from hermetic.remote.hashes import Digests
from hermetic.remote.reapi.content import READ_BYTES
from hermetic.remote.reapi.endpoint import Endpoint
from hermetic.remote.reapi.messages import BadAnswerError, Digest, RefusedError
from hermetic.remote.server import Server
from hermetic.store import index
from hermetic.store.folders import write_new
from hermetic.store.objects import BLOB, TRACE, Store
from hermetic.store.step_traces import FactSet, StepTrace

_Result = TypeVar("_Result")

_INSTEAD = "what it lacks is built here"
_AT_ONCE = 32


class StepCache:
    def __init__(
        self, endpoint: Endpoint, upload: str, store: Store, warnings: list[str], accept: str = "any"
    ) -> None:
        self.accepts_only_verified = accept == "verified"
        self.uploads = upload != "none"
        self._only_verified = upload == "verified"
        self._store = store
        self._bundles: dict[str, Bundle] = {}  # of the traces that have arrived
        self._changes: dict[str, dict[str, bool]] = defaultdict(
            dict
        )  # whether each key is to list each trace
        self._verified: set[str] = set()  # among those to publish
        self._misses: dict[str, str] = {}
        self._closing = trio.Event()
        started = SimpleQueue[tuple[Server, trio.lowlevel.TrioToken]]()

        async def serve() -> None:
            async with trio.open_nursery() as background:
                with closing(Server(endpoint, store.probe, warnings, background)) as server:
                    started.put((server, trio.lowlevel.current_trio_token()))
                    await self._closing.wait()
                    background.cancel_scope.cancel()

        self._thread = threading.Thread(target=trio.run, args=(serve,), daemon=True)
        self._thread.start()
        self._server, self._token = started.get()

    def _call(self, function: Callable[[], Awaitable[_Result]]) -> _Result:
        return trio.from_thread.run(function, trio_token=self._token)

    def candidates(self, key: str, now: Callable[[str, str], str] | None = None) -> list[str]:
        """`now` gives the present value of a fact. Without it, only the newest traces are brought."""
        listing = self._call(partial(self._listing, key))
        if not listing:
            none = "the remote cache has no result for this command"
            self._misses[key] = listings.UNREACHABLE if listing is None else none
            return []
        self._call(partial(self._bring_all, listing, guides := listings.guides(listing)))
        ask_again = partial(index.step_answers, now) if now else lambda _: index.Answers()
        likely = listings.narrow(listing, self._arrived, ask_again)
        self._call(partial(self._bring_all, listing, [name for name in likely if name not in guides]))
        # With none that is likely, the newest can say what differs.
        names = list(filter(self._arrived, likely or guides[:1]))
        self._misses[key] = "the remote cache has only results that do not fit" if names else listings.LOST
        return names

    def why_missed(self, key: str) -> str:
        """For when none of the key's `candidates` was a hit. Empty if they were never asked for."""
        return self._misses.get(key, "")

    def _arrived(self, name: str) -> StepTrace | None:
        return self._store.trace(StepTrace, name) if name in self._bundles else None

    def fetch(self, trace: str) -> None:
        if self._store.writable:
            self._call(partial(self._fetch, trace))

    def publish(self, key: str, trace: str, is_verified: bool) -> None:
        if is_verified:
            self._verified.add(trace)
        if is_verified or not self._only_verified:
            self._changes[key].setdefault(trace, True)

    def withdraw(self, key: str, trace: str) -> None:
        if self.uploads:
            self._changes[key][trace] = False

    def close(self) -> None:
        self._call(self._send_changes)
        trio.from_thread.run_sync(self._closing.set, trio_token=self._token)
        self._thread.join()

    async def _listing(self, key: str) -> Listing | None:
        with self._server.tolerated(_INSTEAD):
            return await listings.read(self._server, entries.index_key(key, ""))
        return None

    async def _bring_all(self, listing: Listing, names: list[str]) -> None:
        async def bring(name: str) -> None:
            with self._server.tolerated(_INSTEAD), suppress(OSError):
                await self._bring(name, listing[name].bundle)

        async with trio.open_nursery() as nursery:
            for name in names:
                nursery.start_soon(bring, name)

    async def _bring(self, name: str, digest: Digest) -> None:
        blobs = (await self._server.client()).blobs
        bundle, arrived = entries.decode_bundle(await blobs.read(digest)), list[bytes]()

        def receive(name: str, chunks: Iterable[bytes]) -> None:
            arrived.append(b"".join(hashes.checked(name, chunks)))

        wanted = {
            key[1]: each for key, each in bundle.items() if key[0] == TRACE and not self._store.get(*key)
        }
        if any(each.size > READ_BYTES for each in wanted.values()):
            raise BadAnswerError("holds a trace that is too large")
        await blobs.download((each, partial(receive, trace)) for trace, each in wanted.items())
        if not all(StepTrace.decode(data) or FactSet.decode(data) for data in arrived):
            raise BadAnswerError("holds a malformed or unsafe result")
        for data in arrived:
            self._store.receive(TRACE, data)
        self._bundles[name] = bundle

    async def _fetch(self, name: str) -> None:
        store, trace = self._store, self._store.trace(StepTrace, name)
        outputs = trace.outputs if trace else []
        private = {output.content for output in outputs if not output.mode & 0o044}
        wanted = {key[1]: digest for key, digest in self._bundles[name].items() if key[0] == BLOB}
        staged = {blob: store.lease.new_path() for blob in wanted.keys() & {*(trace.blobs if trace else ())}}

        def receive(blob: str, chunks: Iterable[bytes]) -> None:
            mode = 0o600 if blob in private else 0o644
            write_new(staged[blob], mode, wanted[blob].size, hashes.checked(blob, chunks))

        with self._server.tolerated(_INSTEAD), suppress(OSError):
            client = await self._server.client()
            await client.blobs.download((wanted[blob], partial(receive, blob)) for blob in staged)
            for blob, path in staged.items():
                store.install(path, store.path(BLOB, blob))

    async def _send_changes(self) -> None:
        places, digests = trio.CapacityLimiter(_AT_ONCE), Digests()

        async def send(key: str, changes: dict[str, bool]) -> None:
            async with places:
                # An OSError means that the store has lost part of the result, so there is none to publish.
                with self._server.tolerated("some results are not published"), suppress(OSError):
                    await self._update(key, changes, digests)

        async with trio.open_nursery() as nursery:
            for key, changes in self._changes.items():
                nursery.start_soon(send, key, changes)

    async def _update(self, key: str, changes: dict[str, bool], digests: Digests) -> None:
        """First a result's bytes, and last the index that names it."""
        if not (await self._server.client()).limits.writable:
            raise RefusedError("takes no results from us (see HERMETIC_REMOTE_HEADERS)")
        added = {name: await self._upload(name, digests) for name, is_wanted in changes.items() if is_wanted}
        await listings.amend(self._server, entries.index_key(key, ""), added, changes)

    async def _upload(self, name: str, digests: Digests) -> Listed:
        if not (trace := self._store.trace(StepTrace, name)):
            raise FileNotFoundError(name)
        objects = {(TRACE, each) for each in (name, trace.host, trace.environment)}
        objects.update((BLOB, blob) for blob in trace.blobs)
        files = {each: self._store.path(kind, each) for kind, each in objects}
        known = await digests.of(files)
        bundle = entries.encode_bundle({key: known[key[1]] for key in objects})
        client = await self._server.client()
        await client.blobs.upload({Digest.of(bundle): bundle, **{known[each]: files[each] for each in files}})
        return Listed(index.row_of(name, trace, name in self._verified), Digest.of(bundle))
