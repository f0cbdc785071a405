"""Reading the remote cache: a target's traces, and later the blobs of the trees that are needed."""

import os
from collections.abc import Iterable
from functools import partial

import trio

from hermetic.engine.caching.check import Checker
from hermetic.graph import Target
from hermetic.remote import entries, hashes
from hermetic.remote.admission import Admission, check_form
from hermetic.remote.entries import Index, Object
from hermetic.remote.reapi import merkle
from hermetic.remote.reapi.action import Action
from hermetic.remote.reapi.content import READ_BYTES
from hermetic.remote.reapi.messages import BadAnswerError, Digest
from hermetic.remote.server import Server
from hermetic.store.folders import Folders, mode_of
from hermetic.store.objects import BLOB
from hermetic.store.trees import Entry

_INSTEAD = "what it lacks is built here"


class Cache:
    def __init__(self, folders: Folders, checker: Checker, server: Server) -> None:
        self._folders = folders
        self._checker = checker
        self._store = folders.store
        self._server = server
        self._admission = Admission(folders.store, checker.project)
        self._stored: set[Object] = set()
        self._fetching: dict[str, trio.Lock] = {}
        self.broken: set[str] = set()  # the traces and trees that the server has failed to deliver

    async def index(self, key: Action) -> Index:
        client = await self._server.client()
        result = await client.result(key)
        return {} if result is None else entries.decode_index(await client.stdout(result))

    async def candidates(self, target: Target, recipe: str) -> list[str]:
        if not self._store.writable:
            return []
        index: Index = {}
        with self._server.tolerated(_INSTEAD):
            index = await self.index(entries.index_key(target.name, recipe))
        rejected = self._store.record(target.name).rejected
        arrived = set()

        async def bring(name: str) -> None:
            with self._server.tolerated(_INSTEAD):
                self.broken.add(name)
                await self._bring_bundle(index[name])
                self.broken.discard(name)
                arrived.add(name)

        async with trio.open_nursery() as nursery:
            for name in index.keys() - {*rejected}:
                nursery.start_soon(bring, name)
        return [name for name in index if name in arrived and self._admission.admits(target, name)]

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
            self._store.put(kind, data)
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
    with open(path, "xb") as file:
        os.fchmod(file.fileno(), mode_of(entry._replace(executable=False)))  # a private output stays so
        file.writelines(hashes.checked(entry.blob, chunks))
