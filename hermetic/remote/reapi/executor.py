"""Run actions on a server. A run may take any time, so the server is watched in the meantime."""

from contextlib import suppress
from dataclasses import dataclass

import trio

from hermetic.remote.reapi import connection as calls
from hermetic.remote.reapi.breaker import GivenUpError
from hermetic.remote.reapi.connection import Connection
from hermetic.remote.reapi.messages import Digest, Message, RefusedError, decode, pb

_HEARTBEAT = 1.0
_NOT_STARTED = (1, 2)  # the stages CACHE_CHECK and QUEUED
_DEADLINE_EXCEEDED = 4


@dataclass(eq=False)
class _Run:
    scope: trio.CancelScope
    started: bool = False


class Executor:
    def __init__(self, connection: Connection, nursery: trio.Nursery) -> None:
        self._connection = connection
        self._nursery = nursery
        self._runs: set[_Run] = set()
        self._watching = False
        self._last_progress = 0.0
        self._stuck = False

    async def execute(self, action: Digest, fresh: bool = False) -> Message | None:
        """The ExecuteResponse, or None if the run timed out. The server must have all that it names."""
        endpoint = self._connection.endpoint
        request = pb.ExecuteRequest(
            instance_name=endpoint.instance, action_digest=action.message, skip_cache_lookup=fresh
        )
        operation = None if self._stuck else await self._watched(request)
        if operation is None:
            raise RefusedError(
                f"has started no run in {endpoint.timeout:g} s (is there a worker for the platform?)"
            )
        response = decode(pb.ExecuteResponse, operation.response.value)
        # Before the exit code, which reads as 0 when the command never ran.
        status = operation.error if operation.error.code else response.status
        if status.code == _DEADLINE_EXCEEDED:
            return None
        if status.code:
            raise RefusedError(self._connection.complaint(status.code, status.message))
        return response

    async def _watched(self, request: Message) -> Message | None:
        run = _Run(trio.CancelScope())
        if not self._runs:
            self._last_progress = trio.current_time()
        if not self._watching:
            self._watching = True
            self._nursery.start_soon(self._watch)
        self._runs.add(run)
        try:
            with run.scope:
                operation = await self._follow(run, calls.EXECUTE, request)
                while not operation.done:  # a server may end the stream early, to be asked again
                    await trio.sleep(_HEARTBEAT)
                    operation = await self._follow(
                        run, calls.WAIT, pb.WaitExecutionRequest(name=operation.name)
                    )
                self._last_progress = trio.current_time()
                return operation
            return None
        finally:
            self._runs.remove(run)

    async def _follow(self, run: _Run, method: calls.Method, request: Message) -> Message:
        operation = pb.Operation()
        with self._connection.listen(method, request) as next_state:
            while not operation.done and (state := await next_state()) is not None:
                operation = state
                run.started = (
                    decode(pb.ExecuteOperationMetadata, state.metadata.value).stage not in _NOT_STARTED
                )
        return operation

    async def _watch(self) -> None:
        while self._runs:
            await trio.sleep(_HEARTBEAT)
            with suppress(RefusedError, GivenUpError):  # the breaker ends the runs of a silent server
                await self._connection.call(calls.CAPABILITIES, pb.GetCapabilitiesRequest())
            if any(run.started for run in self._runs):
                self._last_progress = trio.current_time()
            elif self._runs and trio.current_time() - self._last_progress > self._connection.endpoint.timeout:
                self._stuck = True
                for run in self._runs:
                    run.scope.cancel()
        self._watching = False
