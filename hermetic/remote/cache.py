"""Reading the remote cache: a target's traces, and later the blobs of the trees that are needed."""

from collections.abc import Callable, Iterable
from functools import partial

import trio

from hermetic.engine.caching.check import Checker
from hermetic.engine.interfaces import Candidates
from hermetic.graph import Target
from hermetic.remote import entries, hashes, listings
from hermetic.remote.admission import Admission, check_form
from hermetic.remote.entries import Listing, Object
from hermetic.remote.reapi import merkle
from hermetic.remote.reapi.content import READ_BYTES
from hermetic.remote.reapi.messages import BadAnswerError, Digest
from hermetic.remote.server import Server
from hermetic.store.folders import Folders, mode_of, write_new
from hermetic.store.index import Answers
from hermetic.store.objects import BLOB
from hermetic.store.traces import Shallow
from hermetic.store.trees import Entry

_INSTEAD = "what it lacks is built here"


class Cache:
    def __init__(self, folders: Folders, checker: Checker, server: Server, accept: str) -> None:
        self._only_verified = accept == "verified"
        self._folders = folders
        self._checker = checker
        self._store = folders.store
        self._server = server
        self._admission = Admission(folders.store, checker.project)
        self._stored: set[Object] = set()
        self._fetching: dict[str, trio.Lock] = {}
        self.broken: set[str] = set()  # the traces and trees that the server has failed to deliver

    async def candidates(
        self, target: Target, recipe: str, ask_again: Callable[[Shallow], Answers]
    ) -> Candidates:
        listing: Listing | None = None
        with self._server.tolerated(_INSTEAD):
            listing = await listings.read(self._server, entries.index_key(target.name, recipe))
        if listing is None:
            return Candidates(miss=listings.UNREACHABLE)
        if not listing:
            return Candidates(miss="the remote cache has no result for this recipe")
        rejected = self._store.record(target.name).rejected
        if not (listing := {name: each for name, each in listing.items() if name not in rejected}):
            return Candidates(miss="the remote cache's result has failed verification here")
        arrived: set[str] = set()

        def load(name: str) -> Shallow | None:
            is_fit = name in arrived and self._admission.admits(target, name)
            return self._store.trace(Shallow, name) if is_fit else None

        verified = {name: each for name, each in listing.items() if each.row.is_verified}
        accepted = verified if self._only_verified else listing
        await self._bring(accepted, guides := listings.guides(accepted), arrived)
        likely = listings.narrow(accepted, load, ask_again)
        await self._bring(accepted, [name for name in likely if name not in guides], arrived)
        # With none that is likely, the newest can say what differs.
        names = tuple(filter(load, likely or guides[:1]))
        miss = "" if names else listings.LOST
        if len(accepted) < len(listing) and not likely:
            miss = "the remote cache has no verified result that fits, and --remote-accept refuses the others"
        return Candidates(names, frozenset(verified), miss)

    async def _bring(self, listing: Listing, names: list[str], arrived: set[str]) -> None:
        async def bring(name: str) -> None:
            with self._server.tolerated(_INSTEAD):
                self.broken.add(name)
                await self._bring_bundle(listing[name].bundle)
                self.broken.discard(name)
                arrived.add(name)

        async with trio.open_nursery() as nursery:
            for name in names:
                nursery.start_soon(bring, name)

    async def _bring_bundle(self, digest: Digest) -> None:
        blobs = (await self._server.client()).blobs
        bundle = entries.decode_bundle(await blobs.read(digest))
        self._stored.update(key for key in bundle.keys() - self._stored if self._store.get(*key) is not None)
        wanted = {key: bundle[key] for key in bundle.keys() - self._stored}
        if any(digest.size > READ_BYTES for digest in wanted.values()):
            raise BadAnswerError("holds a trace that is too large")
        # Downloads arrive in threads, but only this one may touch the store: it remembers which files it
        # has found absent, and would go on thinking so of one that arrived at that very moment.
        arrived: dict[Object, bytes] = {}

        def receive(key: Object, chunks: Iterable[bytes]) -> None:
            arrived[key] = b"".join(hashes.checked(key[1], chunks))
            check_form(self._folders, key[0], arrived[key])

        await blobs.download((digest, partial(receive, key)) for key, digest in wanted.items())
        for (kind, _), data in arrived.items():
            self._store.receive(kind, data)
        self._stored.update(wanted)
        for _, name in wanted:
            self._checker.forget_host(name)

    async def fetch(self, name: str) -> bool:
        tree = self._store.tree(name)
        if tree is None or not self._store.writable:
            return False
        async with self._fetching.setdefault(name, trio.Lock()):
            missing = {entry.blob: entry for entry in self._folders.missing_blobs(tree)}
            if missing and name not in self.broken:
                with self._server.tolerated(_INSTEAD):
                    self.broken.add(name)
                    await self._bring_blobs(name, missing)
                    self.broken.discard(name)
            return not missing or name not in self.broken

    async def _bring_blobs(self, tree: str, missing: dict[str, Entry]) -> None:
        client = await self._server.client()
        result = await client.result(entries.outputs_key(tree))
        held = {} if result is None else await client.folder(result, entries.FOLDER)
        staged = {blob: self._store.lease.new_path() for blob in missing}
        wanted = []
        for blob, entry in missing.items():
            node = held.get(blob)
            if not isinstance(node, merkle.File) or node.digest.size != entry.size:
                raise BadAnswerError("no longer holds an output")
            wanted.append((node.digest, partial(_stage, entry, staged[blob])))
        await client.blobs.download(wanted)
        for blob, path in staged.items():
            self._store.install(path, self._store.path(BLOB, blob))


def _stage(entry: Entry, path: str, chunks: Iterable[bytes]) -> None:
    mode = mode_of(entry._replace(executable=False))  # a private output stays so
    write_new(path, mode, entry.size, hashes.checked(entry.blob, chunks))
