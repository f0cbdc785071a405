"""Run actions on a server. A run may take any time, so the server is watched in the meantime."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial

import trio

from hermetic.remote.reapi import connection as calls
from hermetic.remote.reapi import status
from hermetic.remote.reapi.breaker import GivenUpError
from hermetic.remote.reapi.connection import Connection
from hermetic.remote.reapi.messages import Digest, Message, RefusedError, decode, pb

_HEARTBEAT = 1.0
_NOT_STARTED = (1, 2)  # the stages CACHE_CHECK and QUEUED
_DEADLINE_EXCEEDED = 4


@dataclass(eq=False)
class _Run:
    target: str
    scope: trio.CancelScope = field(default_factory=trio.CancelScope)
    operation: Message = field(default_factory=pb.Operation)  # as the server last described it
    updates: int = 0
    started: bool = False


class Executor:
    def __init__(self, connection: Connection, nursery: trio.Nursery) -> None:
        self._connection = connection
        self._nursery = nursery
        self._runs: set[_Run] = set()
        self._watching = False
        self._last_progress = 0.0
        self._stuck = False

    async def execute(self, action: Digest, target: str = "", fresh: bool = False) -> Message | None:
        """The ExecuteResponse, or None if the run timed out. The server must have all that it names."""
        endpoint = self._connection.endpoint
        request = pb.ExecuteRequest(
            instance_name=endpoint.instance, action_digest=action.message, skip_cache_lookup=fresh
        )
        if not self._stuck:
            with self._watched(_Run(target)) as run:
                return await self._connection.retried(calls.EXECUTE, partial(self._attempt, run, request))
        raise RefusedError(
            f"has started no run in {endpoint.timeout:g} s (is there a worker for the platform?)"
        )

    @contextmanager
    def _watched(self, run: _Run) -> Iterator[_Run]:
        if not self._runs:
            self._last_progress = self._connection.breaker.now
        if not self._watching:
            self._watching = True
            self._nursery.start_soon(self._watch)
        self._runs.add(run)
        try:
            with run.scope:
                yield run
        finally:
            self._runs.remove(run)

    async def _attempt(self, run: _Run, request: Message) -> Message | None:
        run.operation, run.started = pb.Operation(), False
        try:
            await self._follow(run, calls.EXECUTE, request)
        except RefusedError as error:
            if error.retry_after is None or not run.operation.name:
                raise
        while not run.operation.done:  # the stream was cut, or the server ended it to be asked again
            await self._resume(run)
        self._last_progress = self._connection.breaker.now
        response = decode(pb.ExecuteResponse, run.operation.response.value)
        # Before the exit code, which reads as 0 when the command never ran.
        outcome = run.operation.error if run.operation.error.code else response.status
        if outcome.code == _DEADLINE_EXCEEDED:
            return None
        if outcome.code:
            raise status.of_status(outcome, self._connection.endpoint.credentials)
        return response

    async def _resume(self, run: _Run) -> None:
        await trio.sleep(_HEARTBEAT)
        follow = partial(self._follow, run, calls.WAIT, pb.WaitExecutionRequest(name=run.operation.name))
        try:
            await self._connection.retried(calls.WAIT, follow, lambda: run.updates)
        except RefusedError as error:
            if error.code in ("NOT_FOUND", "UNIMPLEMENTED"):  # as after a restart: execute it anew
                error.retry_after = 0
            raise

    async def _follow(self, run: _Run, method: calls.Method, request: Message) -> None:
        with self._connection.receive_stream(method, request, run.target) as next_update:
            while not run.operation.done and (update := await next_update()) is not None:
                run.operation = update
                run.updates += 1
                stage = decode(pb.ExecuteOperationMetadata, update.metadata.value).stage
                run.started = stage not in _NOT_STARTED

    async def _watch(self) -> None:
        while self._runs:
            await trio.sleep(_HEARTBEAT)
            with suppress(RefusedError, GivenUpError):  # the breaker ends the runs of a silent server
                await self._connection.call(calls.CAPABILITIES, pb.GetCapabilitiesRequest())
            now = self._connection.breaker.now
            if any(run.started for run in self._runs):
                self._last_progress = now
            elif self._runs and now - self._last_progress > self._connection.endpoint.timeout:
                self._stuck = True
                for run in self._runs:
                    run.scope.cancel()
        self._watching = False
