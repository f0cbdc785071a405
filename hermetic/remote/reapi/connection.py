"""Calls to one server, from trio. A call that fails gives the server up, unless its caller expects that."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple, ParamSpec, TypeVar

import trio

from hermetic.remote.reapi.breaker import Breaker
from hermetic.remote.reapi.channel import grpc, open_channel
from hermetic.remote.reapi.endpoint import Endpoint
from hermetic.remote.reapi.messages import Message, RefusedError, pb

P = ParamSpec("P")
T = TypeVar("T")

_CLOSING = 0.5  # seconds
_API = "/build.bazel.remote.execution.v2"
_CODES = {code.value[0]: code.name for code in grpc.StatusCode}
_REFUSED = "refused the credentials (see HERMETIC_REMOTE_HEADERS)"
_COMPLAINTS = {"UNAVAILABLE": "cannot be reached", "UNAUTHENTICATED": _REFUSED, "PERMISSION_DENIED": _REFUSED}
_NOT_WRITABLE = ("PERMISSION_DENIED", "UNAUTHENTICATED", "RESOURCE_EXHAUSTED", "UNIMPLEMENTED")
_NOT_RUNNABLE = (*_NOT_WRITABLE, "FAILED_PRECONDITION", "INVALID_ARGUMENT", "NOT_FOUND", "INTERNAL")


class Method(NamedTuple):
    path: str
    answer: Message
    expected: tuple[str, ...] = ()  # the codes that are its caller's business


CAPABILITIES = Method(f"{_API}.Capabilities/GetCapabilities", pb.ServerCapabilities, ("UNIMPLEMENTED",))
GET_RESULT = Method(f"{_API}.ActionCache/GetActionResult", pb.ActionResult, ("NOT_FOUND",))
PUT_RESULT = Method(f"{_API}.ActionCache/UpdateActionResult", pb.ActionResult, _NOT_WRITABLE)
FIND_MISSING = Method(f"{_API}.ContentAddressableStorage/FindMissingBlobs", pb.FindMissingBlobsResponse)
READ_BATCH = Method(f"{_API}.ContentAddressableStorage/BatchReadBlobs", pb.BatchReadBlobsResponse)
WRITE_BATCH = Method(
    f"{_API}.ContentAddressableStorage/BatchUpdateBlobs", pb.BatchUpdateBlobsResponse, _NOT_WRITABLE
)
READ = Method("/google.bytestream.ByteStream/Read", pb.ReadResponse, ("NOT_FOUND", "DATA_LOSS"))
WRITE = Method("/google.bytestream.ByteStream/Write", pb.WriteResponse, (*_NOT_WRITABLE, "INVALID_ARGUMENT"))
EXECUTE = Method(f"{_API}.Execution/Execute", pb.Operation, _NOT_RUNNABLE)
WAIT = Method(f"{_API}.Execution/WaitExecution", pb.Operation, _NOT_RUNNABLE)


async def in_thread(work: Callable[P, T], *args: P.args, **options: P.kwargs) -> T:
    """Callers bound their own number, and must not use up the threads that the build shares."""
    return await trio.to_thread.run_sync(lambda: work(*args, **options), limiter=trio.CapacityLimiter(1))


class Connection:
    def __init__(self, endpoint: Endpoint, report: Callable[[str], None]) -> None:
        self.endpoint = endpoint
        self.breaker = Breaker(endpoint.timeout, report)
        self._channel = open_channel(endpoint)
        self._headers = endpoint.credentials.headers
        self._lanes = trio.CapacityLimiter(64)  # servers queue the streams of a connection past 100 or so

    def close(self) -> None:
        # gRPC waits for a write in progress, which never ends if the server has stopped reading.
        closer = threading.Thread(target=self._channel.close, daemon=True)
        closer.start()
        closer.join(_CLOSING)

    def complaint(self, code: int, details: str) -> str:
        """What an error status says of the server, as the rest of a sentence."""
        name = _CODES.get(code, "UNKNOWN")
        said = _COMPLAINTS.get(name, f"answered {name}")
        if not details or said == _REFUSED:
            return said
        return f"{said}: {self.endpoint.credentials.redact(details)[:300]}"

    def _method(self, kind: Any, method: Method) -> Any:
        return kind(method.path, lambda request: request.SerializeToString(), method.answer.FromString)

    @contextmanager
    def _attending(self, method: Method, call: Any) -> Iterator[None]:
        try:
            yield
        except grpc.RpcError as error:
            complaint = self.complaint(error.code().value[0], error.details() or "")
            if error.code().name in method.expected:
                raise RefusedError(complaint) from None
            raise self.breaker.trip(complaint) from None
        finally:
            call.cancel()

    async def call(self, method: Method, request: Message, size: int = 0) -> Message:
        """`size` is the bulk of the data that moves, either way."""
        request.instance_name = self.endpoint.instance
        async with self._lanes:
            with self.breaker.timed(size):
                call = self._method(self._channel.unary_unary, method).future(request, metadata=self._headers)
                with self._attending(method, call):
                    done = trio.Event()
                    _when_done(call, done.set)
                    await done.wait()
                    return call.result()

    @contextmanager
    def listen(self, method: Method, request: Message) -> Iterator[Callable[[], Any]]:
        """Gives an async function that returns the next answer, or None. The caller times it."""
        with self.breaker.guarded():
            call = self._method(self._channel.unary_stream, method)(request, metadata=self._headers)
            with self._attending(method, call):
                limiter = trio.CapacityLimiter(1)
                yield lambda: trio.to_thread.run_sync(
                    next, call, None, abandon_on_cancel=True, limiter=limiter
                )

    async def pour(self, method: Method, next_request: Callable[[], Message], settling: int) -> Message:
        """Stream requests until there is None. The answer may then take as long as `settling` bytes would."""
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
            call = self._method(self._channel.stream_unary, method).future(pull(), metadata=self._headers)
            with self._attending(method, call):
                _when_done(call, finish)
                with sender, suppress(trio.BrokenResourceError):  # a server that has the blob answers early
                    while (request := await in_thread(next_request)) is not None:
                        with self.breaker.timed(len(request.data)):
                            await sender.send(request)
                with self.breaker.timed(settling):
                    await done.wait()
                return call.result()


def _when_done(call: Any, act: Callable[[], None]) -> None:
    token = trio.lowlevel.current_trio_token()

    def done(_: object) -> None:
        with suppress(trio.RunFinishedError):
            token.run_sync_soon(act)

    call.add_done_callback(done)
