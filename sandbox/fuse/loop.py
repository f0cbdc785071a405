"""The server's event loop, which drives pyfuse3's request loops by hand.

trio's scheduler costs more than the requests themselves do, and its import more than the rest of a worker's
start. So this stands in for the little of it that pyfuse3 uses, as pyfuse3's own asyncio mode does.
"""

import os
import select
import sys
import types
from collections.abc import Callable, Coroutine, Generator
from contextlib import nullcontext
from typing import Any, Generic, NoReturn, TypeVar

_Value = TypeVar("_Value")
_Task = Coroutine[Any, Any, None]

_idle: list[_Task] = []  # request loops that wait for the FUSE device; pyfuse3 has one session a process
_device = -1
_ready = select.poll()
_handlers: dict[int, Callable[[], object]] = {}


class Promise(Generic[_Value]):
    """A value that comes later. While a handler awaits one, another request loop serves FUSE."""

    task: _Task

    def __await__(self) -> Generator["Promise[_Value]", _Value, _Value]:
        return (yield self)

    def keep(self, value: _Value) -> None:
        _resume(self.task, value)


def _resume(task: _Task, value: object = None) -> None:
    try:
        promise = task.send(value)
    except (StopIteration, BlockingIOError):  # a spare loop; or a killed process took its request back
        return
    if promise is None:
        _idle.append(task)
    else:
        promise.task = task


@types.coroutine
def _wait_readable(descriptor: int) -> Generator[None, None, None]:
    global _device
    _device = descriptor
    yield


def import_pyfuse3() -> types.ModuleType:
    """It must not have been imported before."""
    names = types.SimpleNamespace
    task = names(name="requests")
    nursery = names(start_soon=lambda loop, *arguments, name: _resume(loop(*arguments)))
    trio: Any = names(
        Lock=nullcontext,
        ClosedResourceError=EOFError,
        open_nursery=lambda: nullcontext(nursery),
        lowlevel=names(
            wait_readable=_wait_readable, current_task=lambda: task, current_trio_token=lambda: None
        ),
    )
    sys.modules["trio"] = trio
    # pyfuse3 loads this only to look up its own version, which would take a third of a worker's start.
    metadata: Any = names(PackageNotFoundError=ImportError, version=lambda _: "unknown")
    sys.modules["importlib.metadata"] = metadata
    import pyfuse3

    del sys.modules["importlib.metadata"]
    return pyfuse3


def watch(descriptor: int, handler: Callable[[], object]) -> None:
    """ProtocolCall `handler` whenever the descriptor can be read."""
    _handlers[descriptor] = handler
    _ready.register(descriptor, select.POLLIN)


def unwatch(descriptor: int) -> None:
    del _handlers[descriptor]
    _ready.unregister(descriptor)


def run() -> NoReturn:
    """Serve FUSE requests, and the descriptors that are watched."""
    import pyfuse3

    def idle_loop() -> _Task:
        if not _idle:
            _resume(pyfuse3.main(min_tasks=2, max_tasks=0))
        return _idle.pop()

    _idle.append(idle_loop())
    os.set_blocking(_device, False)
    _ready.register(_device, select.POLLIN)
    while True:
        for descriptor, event in _ready.poll():
            if descriptor != _device:
                if handler := _handlers.get(descriptor):  # an earlier handler may have removed it
                    handler()
            elif event & select.POLLERR:
                raise EOFError
            else:
                _resume(idle_loop())
