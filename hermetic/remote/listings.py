"""The server's list of the results for one key, as targets and steps both read and amend it."""

from collections.abc import Callable, Collection
from contextlib import suppress
from itertools import islice
from typing import TypeVar

from hermetic.remote import entries
from hermetic.remote.entries import Listed, Listing
from hermetic.remote.reapi.action import Action
from hermetic.remote.reapi.messages import BadAnswerError, pb
from hermetic.remote.server import Server
from hermetic.store import index
from hermetic.store.step_traces import StepTrace
from hermetic.store.traces import Shallow

UNREACHABLE = "the remote cache could not be reached or read"
LOST = "the remote cache has lost its result, or holds one that is not safe to use"

_MOST_GUIDES = 64

_Trace = TypeVar("_Trace", Shallow, StepTrace)


async def read(server: Server, key: Action) -> Listing:
    client = await server.client()
    if (result := await client.result(key)) is None:
        return {}
    if data := await client.stderr(result):
        return entries.decode_listing(data)
    newest = entries.decode_index(await client.stdout(result))
    return {name: Listed(index.Row(name), bundle) for name, bundle in newest.items()}


async def amend(server: Server, key: Action, added: Listing, removed: Collection[str]) -> None:
    """The API has no compare-and-swap, so one of two writers may lose its entry: a miss, no worse."""
    before: Listing = {}
    with suppress(BadAnswerError):
        before = await read(server, key)
    after = added | {name: each for name, each in before.items() if name not in added and name not in removed}
    for name in added.keys() & before.keys():
        if before[name].row.is_verified:  # by another machine
            after[name] = Listed(added[name].row._replace(is_verified=True), added[name].bundle)
    # A result that is published again, as the main branch's is, moves up before it can drop off the end.
    if after != before or not added.keys() <= {*islice(before, entries.CANDIDATES)}:
        newest = entries.encode_index({name: each.bundle for name, each in after.items()})
        await (await server.client()).record(key, pb.ActionResult(), newest, entries.encode_listing(after))


def guides(listing: Listing) -> list[str]:
    """The traces that `narrow` needs: the newest for each set of questions."""
    first: dict[str, str] = {}
    for name, (row, _) in listing.items():
        first.setdefault(row.questions or name, name)
    return list(first.values())[:_MOST_GUIDES]


def narrow(
    listing: Listing, load: Callable[[str], _Trace | None], ask_again: Callable[[_Trace], index.Answers]
) -> list[str]:
    """The few that are worth downloading."""
    known = {listing[name].row.questions for name in guides(listing)}
    rows = (row for row, _ in listing.values() if row.questions in known)
    return list(islice(index.search(rows, load, ask_again), entries.CANDIDATES))
