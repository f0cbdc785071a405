"""Writing to the remote cache, beside the build: first a result's bytes, and last the index that names it."""

from collections.abc import Callable
from contextlib import suppress

import trio

from hermetic.engine.recipe import recipe_id
from hermetic.engine.resolution import Resolution
from hermetic.remote import entries, listings
from hermetic.remote.cache import Cache
from hermetic.remote.entries import Listed, Object
from hermetic.remote.hashes import Digests
from hermetic.remote.reapi import merkle
from hermetic.remote.reapi.action import Action
from hermetic.remote.reapi.messages import BadAnswerError, Digest, RefusedError, pb
from hermetic.remote.server import Server
from hermetic.store.codec import is_id
from hermetic.store.index import row_of
from hermetic.store.objects import BLOB, TRACE, TREE, Store
from hermetic.store.traces import GLOB, SOURCE, HostSet, Shallow
from sandbox.rules.shown import Access

_AT_ONCE = 32
_DENIALS = 3  # after so many in a row, the credentials are taken to be read-only


class Publisher:
    def __init__(
        self,
        store: Store,
        server: Server,
        cache: Cache,
        digests: Digests,
        upload: str,
        violations: Callable[[Shallow], tuple[Access, ...]],
        nursery: trio.Nursery,
    ) -> None:
        self._store = store
        self._server = server
        self._cache = cache
        self._digests = digests
        self._only_verified = upload == "verified"
        self._violations = violations
        self._nursery = nursery
        self._places = trio.CapacityLimiter(_AT_ONCE)
        self._turns: dict[str, trio.Lock] = {}
        self._parents: dict[str, str] = {}
        self._offered: dict[str, Shallow] = {}
        self._denials = 0
        # A repeated build must ask again what the server has, not be answered from a snapshot.
        store.probe.steady = False

    def offer(self, resolution: Resolution) -> None:
        name, trace = resolution.trace_id, resolution.trace
        if not (name and trace and resolution.target.command):
            return
        self._offered[name] = trace
        verified = name in self._store.record(trace.target).verified
        # What a tool keeps in its cache is not in the trace, so only a run without it can vouch for it.
        trusted = verified or not (self._only_verified or resolution.target.tool_caches)
        if trusted and not self._violations(trace):
            self._nursery.start_soon(self._update, name, trace, True)

    def finish(self) -> None:
        """Withdraw what has failed verification."""
        for name, trace in self._offered.items():
            if name in self._store.record(trace.target).rejected:
                self._nursery.start_soon(self._update, name, trace, False)

    async def _update(self, name: str, trace: Shallow, wanted: bool) -> None:
        """One at a time for a target, so that a withdrawal comes after the upload that it undoes."""
        async with self._turns.setdefault(trace.target, trio.Lock()), self._places:
            # An OSError means that the store has lost part of the result, so there is none to publish.
            with self._server.tolerated(f"{trace.target} is not published"), suppress(OSError):
                if not (await self._server.client()).limits.writable:
                    raise RefusedError("takes no results from us (see HERMETIC_REMOTE_HEADERS)")
                if self._denials >= _DENIALS:
                    return
                try:
                    await self._list(name, trace, await self._upload(name, trace) if wanted else None)
                    self._denials = 0
                except RefusedError as error:
                    self._denials += error.denied
                    raise

    async def _upload(self, name: str, trace: Shallow) -> Digest:
        """Returns the digest of the trace's bundle."""
        client = await self._server.client()
        await self._upload_outputs(trace.output)
        objects = self._objects(name, trace)
        files = {name: self._store.path(kind, name) for kind, name in objects}
        digests = await self._digests.of(files)
        bundle = entries.encode_bundle({key: digests[key[1]] for key in objects})
        await client.blobs.upload(
            {Digest.of(bundle): bundle, **{digests[name]: files[name] for name in files}}
        )
        return Digest.of(bundle)

    def _objects(self, name: str, trace: Shallow) -> set[Object]:
        objects = {(TRACE, name), (TREE, trace.output), *([(BLOB, trace.log)] if trace.log else [])}
        listings = (request.value for request in trace.requests if request.kind in (SOURCE, GLOB))
        objects.update((BLOB, blob) for blob in listings if is_id(blob) and self._store.get(BLOB, blob))
        host = trace.host
        while host:
            objects.add((TRACE, host))
            if host not in self._parents:
                found = self._store.trace(HostSet, host)
                self._parents[host] = found.parent if found else ""
            host = self._parents[host]
        return objects

    async def _upload_outputs(self, tree: str) -> None:
        client, key = await self._server.client(), entries.outputs_key(tree)
        blobs = {entry.blob for entry in (self._store.tree(tree) or {}).values() if entry.blob}
        files = {blob: self._store.path(BLOB, blob) for blob in blobs}
        if not blobs or (tree not in self._cache.broken and await self._refresh(key, files)):
            return
        digests = await self._digests.of(files)
        root, folders = merkle.encode({blob: merkle.File(digest) for blob, digest in digests.items()})
        packed = merkle.pack(root, folders)
        await client.blobs.upload(
            {Digest.of(packed): packed, **folders, **{digests[blob]: files[blob] for blob in blobs}}
        )
        folder = pb.OutputDirectory(path=entries.FOLDER, tree_digest=Digest.of(packed).message)
        await client.record(key, pb.ActionResult(output_directories=[folder]))

    async def _refresh(self, key: Action, files: dict[str, str]) -> bool:
        """Restore what the server has evicted of outputs that it lists. False if it does not list them.

        The list gives their digests, so files that the server still has are not even read.
        """
        client = await self._server.client()
        with suppress(BadAnswerError, OSError):
            result = await client.result(key)
            held = {} if result is None else await client.folder(result, entries.FOLDER)
            digests = {blob: node.digest for blob, node in held.items() if isinstance(node, merkle.File)}
            if digests.keys() == files.keys():
                await client.blobs.upload({digests[blob]: files[blob] for blob in files})
                return True
        return False

    async def _list(self, name: str, trace: Shallow, bundle: Digest | None) -> None:
        key = entries.index_key(trace.target, recipe_id(trace.recipe))
        row = row_of(name, trace, name in self._store.record(trace.target).verified)
        added = {name: Listed(row, bundle)} if bundle else {}
        await listings.amend(self._server, key, added, {name, *self._cache.broken})
