"""Calls to one server, from trio. A call that fails costs only itself, unless the server is gone."""

import random
import threading
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple, ParamSpec, TypeVar

import trio

from hermetic import __version__
from hermetic.remote.reapi import status
from hermetic.remote.reapi.breaker import Breaker
from hermetic.remote.reapi.channel import grpc, open_channel
from hermetic.remote.reapi.endpoint import Endpoint
from hermetic.remote.reapi.load import CpuShare
from hermetic.remote.reapi.messages import Message, RefusedError, pb

P = ParamSpec("P")
T = TypeVar("T")

METADATA_HEADER = "build.bazel.remote.execution.v2.requestmetadata-bin"
_CLOSING = 0.5  # seconds
_PAUSES = (0.1, 0.2, 0.4, 0.8, 1.6)  # seconds before each further attempt
_PAUSES_AT_FIRST_CONTACT = 3  # a server that has never answered is probably not there
_API = "/build.bazel.remote.execution.v2"


class Method(NamedTuple):
    path: str
    answer: Message


CAPABILITIES = Method(f"{_API}.Capabilities/GetCapabilities", pb.ServerCapabilities)
GET_RESULT = Method(f"{_API}.ActionCache/GetActionResult", pb.ActionResult)
PUT_RESULT = Method(f"{_API}.ActionCache/UpdateActionResult", pb.ActionResult)
FIND_MISSING = Method(f"{_API}.ContentAddressableStorage/FindMissingBlobs", pb.FindMissingBlobsResponse)
READ_BATCH = Method(f"{_API}.ContentAddressableStorage/BatchReadBlobs", pb.BatchReadBlobsResponse)
WRITE_BATCH = Method(f"{_API}.ContentAddressableStorage/BatchUpdateBlobs", pb.BatchUpdateBlobsResponse)
READ = Method("/google.bytestream.ByteStream/Read", pb.ReadResponse)
WRITE = Method("/google.bytestream.ByteStream/Write", pb.WriteResponse)
EXECUTE = Method(f"{_API}.Execution/Execute", pb.Operation)
WAIT = Method(f"{_API}.Execution/WaitExecution", pb.Operation)


async def in_thread(work: Callable[P, T], *args: P.args, **options: P.kwargs) -> T:
    """Callers bound their own number, and must not use up the threads that the build shares."""
    return await trio.to_thread.run_sync(lambda: work(*args, **options), limiter=trio.CapacityLimiter(1))


class Connection:
    def __init__(self, endpoint: Endpoint, report: Callable[[str], None]) -> None:
        self.endpoint = endpoint
        self.breaker = Breaker(endpoint.timeout, report, CpuShare())
        self._channel = open_channel(endpoint)
        self._lanes = trio.CapacityLimiter(64)  # servers queue the streams of a connection past 100 or so
        self._has_answered = False
        self._failing: set[Method] = set()

    def close(self) -> None:
        # gRPC waits for a write in progress, which never ends if the server has stopped reading.
        closer = threading.Thread(target=self._channel.close, daemon=True)
        closer.start()
        closer.join(_CLOSING)

    async def retried(
        self, method: Method, attempt: Callable[[], Awaitable[T]], progress: Callable[[], int] = lambda: 0
    ) -> T:
        """Repeat `attempt` while its error may pass. The count starts anew whenever `progress` has moved.

        Once a method has used up its attempts, it gets only one until it works again. So a server that
        refuses every call is not waited for on each.
        """
        pauses = () if method in self._failing else _PAUSES
        failures, reached = 0, progress()
        while True:
            try:
                answer = await attempt()
            except RefusedError as error:
                self._has_answered |= error.code != "UNAVAILABLE"
                if error.retry_after is None:
                    self._failing.discard(method)
                    raise
                if progress() != reached:
                    pauses, failures, reached = _PAUSES, 0, progress()
                if failures >= (len(pauses) if self._has_answered else _PAUSES_AT_FIRST_CONTACT):
                    self._failing.add(method)
                    await self._give_up_if_gone(error)
                    raise
                pause = _PAUSES[failures] * random.uniform(0.8, 1.2)
                with self.breaker.guarded():
                    await trio.sleep(max(pause, min(error.retry_after, self.endpoint.timeout)))
                failures += 1
            else:
                self._has_answered = True
                self._failing.discard(method)
                return answer

    async def _give_up_if_gone(self, error: RefusedError) -> None:
        """UNAVAILABLE may also mean that one shard is down, or that a farm has no workers yet."""
        if error.code == "UNAVAILABLE":
            try:
                await self._call_once(CAPABILITIES, pb.GetCapabilitiesRequest(), 0)
            except RefusedError as again:
                if again.code == "UNAVAILABLE":
                    raise self.breaker.trip(str(again)) from None

    def _headers(self, request: Message = None, target: str = "") -> tuple[tuple[str, str | bytes], ...]:
        """Servers group their logs by the metadata, and share workers fairly between invocations."""
        metadata = pb.RequestMetadata(
            tool_details=pb.ToolDetails(tool_name="hermetic", tool_version=__version__),
            action_id=request.action_digest.hash if hasattr(request, "action_digest") else "",
            tool_invocation_id=self.endpoint.invocation,
            correlated_invocations_id=self.endpoint.invocation,
            target_id=target.encode(errors="replace").decode(),
        )
        return (*self.endpoint.credentials.headers, (METADATA_HEADER, metadata.SerializeToString()))

    @contextmanager
    def _refusals(self) -> Iterator[None]:
        try:
            yield
        except grpc.RpcError as error:
            raise status.of_call(error, self.endpoint.credentials) from None

    async def call(self, method: Method, request: Message, size: int = 0) -> Message:
        """`size` is the bulk of the data that moves, either way."""
        return await self.retried(method, partial(self._call_once, method, request, size))

    async def _call_once(self, method: Method, request: Message, size: int) -> Message:
        request.instance_name = self.endpoint.instance
        async with self._lanes:
            with self.breaker.timed(size):
                stub = _stub(self._channel.unary_unary, method)
                call = stub.future(request, metadata=self._headers(request))
                with _ending(call), self._refusals():
                    done = trio.Event()
                    _when_done(call, done.set)
                    await done.wait()
                    return call.result()

    @contextmanager
    def receive_stream(
        self, method: Method, request: Message, target: str = ""
    ) -> Iterator[Callable[[], Any]]:
        """Gives an async function that returns the next answer, or None. The caller times and retries."""
        call = _stub(self._channel.unary_stream, method)(request, metadata=self._headers(request, target))
        limiter = trio.CapacityLimiter(1)

        async def next_answer() -> Message:
            with self.breaker.guarded(), self._refusals():
                return await trio.to_thread.run_sync(
                    next, call, None, abandon_on_cancel=True, limiter=limiter
                )

        with _ending(call):
            yield next_answer

    async def send_stream(
        self, method: Method, next_request: Callable[[], Message], settling: int
    ) -> Message:
        """Send requests until there is None. The answer may then take as long as `settling` bytes would."""
        token = trio.lowlevel.current_trio_token()
        sender, receiver = trio.open_memory_channel[Message](0)
        done = trio.Event()

        def pull() -> Iterator[Message]:  # runs in a thread of gRPC's
            with suppress(trio.EndOfChannel, trio.ClosedResourceError, trio.RunFinishedError, trio.Cancelled):
                while True:
                    yield trio.from_thread.run(receiver.receive, trio_token=token)

        def finish() -> None:
            receiver.close()
            done.set()

        with self.breaker.guarded(), receiver:
            call = _stub(self._channel.stream_unary, method).future(pull(), metadata=self._headers())
            with _ending(call), self._refusals():
                _when_done(call, finish)
                with sender, suppress(trio.BrokenResourceError):  # a server that has the blob answers early
                    while (request := await in_thread(next_request)) is not None:
                        with self.breaker.timed(len(request.data)):
                            await sender.send(request)
                with self.breaker.timed(settling):
                    await done.wait()
                return call.result()


@contextmanager
def _ending(call: Any) -> Iterator[None]:
    try:
        yield
    finally:
        call.cancel()


def _when_done(call: Any, act: Callable[[], None]) -> None:
    token = trio.lowlevel.current_trio_token()

    def done(_: object) -> None:
        with suppress(trio.RunFinishedError):
            token.run_sync_soon(act)

    call.add_done_callback(done)


def _stub(kind: Any, method: Method) -> Any:
    return kind(method.path, lambda request: request.SerializeToString(), method.answer.FromString)
