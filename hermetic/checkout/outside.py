"""Steps that cannot be sandboxed by their nature, such as `install`. They run in the real project.

Nothing observes them, so nothing is cached. As under the build's own tool, file times say when one is
up to date.
"""

import os
import signal
import subprocess
import sys
import time
from contextlib import nullcontext, suppress

import trio

from hermetic import limits
from hermetic.checkout import staging
from hermetic.checkout.in_place import Placement
from hermetic.checkout.ninja_log import NinjaLog
from hermetic.checkout.times import Times
from hermetic.depfile import prerequisites
from hermetic.engine.coordinator import Coordinator
from hermetic.engine.policies.in_place import InPlacePolicy
from hermetic.engine.resolution import Resolution
from hermetic.engine.running.protocol import NeedError
from hermetic.graph import CONSOLE, Graph, Target
from hermetic.probe import digest_of
from hermetic.store import trees
from hermetic.store.objects import Store
from hermetic.store.traces import Shallow
from paths import join

_GRACE = 2  # seconds for a command to end by itself after an interrupt


class OutsideSteps:
    def __init__(
        self, graph: Graph, store: Store, policy: InPlacePolicy, placement: Placement, log: NinjaLog | None
    ) -> None:
        self._graph = graph
        self._store = store
        self._probe = store.probe
        self._policy = policy
        self._placement = placement
        self._log = log

    async def resolve(self, target: Target, coordinator: Coordinator) -> Resolution:
        options = coordinator.options
        if not options.plan:
            try:
                await coordinator.provide(target, list(self._policy.order.deps(target)))
            except NeedError as error:
                return Resolution(target, "failed" if error.failed else "skipped", error=str(error))
            self._placement.deliver(coordinator.done.values())
        reason = self._why_run(target)
        if reason is None:
            return self._succeeded(Resolution(target, "shallow-hit", started=time.monotonic()), options.plan)
        if options.plan:
            return Resolution(target, "skipped", reasons=(reason,))
        if options.require_cached:
            return Resolution(target, "failed", error=f"it is not cached: {reason}")
        async with coordinator.runner.turn(target):
            if coordinator.stopping:
                return Resolution(target, "skipped", error="the build has stopped")
            result = Resolution(target, "failed", reasons=(reason,), started=time.monotonic())
            coordinator.events.started(target.name)
            await self._run(result, coordinator)
            coordinator.stopping |= result.status == "failed" and not options.keep_going
        return result

    def _why_run(self, target: Target) -> str | None:
        step = target.in_place
        assert step
        reason = f"it runs outside the sandbox: {step.outside}"
        statuses = [self._probe.lstat(self._probe.realpath(self._real(path))) for path in step.outputs]
        if not (target.cache and statuses and all(statuses)):
            return reason
        newest = self._newest_input(target)
        older = any(status and status.st_mtime_ns < newest for status in statuses)
        if self._log:
            return None if self._log.is_current(target, newest) and (step.restat or not older) else reason
        return reason if older else None

    def _newest_input(self, target: Target) -> int:
        assert target.in_place
        times, listed = Times(self._graph, self._policy, self._probe), []
        if target.in_place.depfile:
            with suppress(OSError):
                data = self._probe.read(self._real(target.in_place.depfile), limits.IMPORTED_FILE_BYTES)
                listed = [os.path.join(self._real(target.cwd), path) for path in prerequisites(data)]
        return max(times.newest_input(target), times.newest(map(self._probe.realpath, listed)))

    def _real(self, path: str) -> str:
        return join(self._graph.root, path)

    def _succeeded(self, result: Resolution, plan: bool = False) -> Resolution:
        """Its tree is empty: its dependants are served what it wrote from the disk."""
        tree = digest_of(trees.encode({})) if plan else self._store.put_tree({})
        result.trace, result.cacheable = Shallow(result.target.name, {}, tree), False
        return result

    async def _run(self, result: Resolution, coordinator: Coordinator) -> None:
        target, step = result.target, result.target.in_place
        assert step
        newest = self._newest_input(target)
        try:
            self._prepare(target)
            with coordinator.events.paused() if step.pool == CONSOLE else nullcontext():
                status, result.log = await self._execute(target, coordinator.options.as_json)
        except OSError as error:
            result.error = f"it could not be started: {error.filename}: {error.strerror}"
            return
        finally:
            self._probe.disturb()  # it may have written anywhere
            self._placement.since_ns = time.time_ns()
            result.seconds = time.monotonic() - result.started
        if status:
            result.exit_code = status if status > 0 else 128 - status
            result.error = f"exited with status {result.exit_code}"
            return
        self._succeeded(result).status = "ran-outside"
        with suppress(OSError):
            for path in step.files:
                os.unlink(self._real(path))
        if self._log:
            made = Times(self._graph, self._policy, self._probe).newest(map(self._real, step.outputs))
            self._log.add(target, (), max(newest, made), None)
            with suppress(OSError):  # then it runs again next time
                self._log.save()

    def _prepare(self, target: Target) -> None:
        step = target.in_place
        assert step
        for folder in {*self._graph.scaffold, *map(os.path.dirname, (*step.outputs, *step.files))}:
            os.makedirs(self._real(folder), exist_ok=True)
        for path, content in step.files.items():
            staging.write(self._real(path), content)

    async def _execute(self, target: Target, as_json: bool) -> tuple[int, bytes]:
        """A console step shares our terminal. Any other has a process group of its own, ended with it."""
        assert target.in_place
        console = target.in_place.pool == CONSOLE
        sys.stdout.flush()
        process = await trio.lowlevel.open_process(
            target.command,
            cwd=self._real(target.cwd),
            env={**os.environ, **target.env},
            stdin=None if console else subprocess.DEVNULL,
            stdout=(2 if as_json else None) if console else subprocess.PIPE,
            stderr=None if console else subprocess.STDOUT,
            process_group=None if console else 0,
        )
        log = bytearray()
        try:
            if process.stdout:
                async with process.stdout:
                    async for chunk in process.stdout:
                        log += chunk
                        del log[: -limits.LOG_BYTES]
            return await process.wait(), bytes(log)
        except BaseException:
            with trio.CancelScope(shield=True):
                for number in (signal.SIGINT, signal.SIGKILL):
                    with suppress(ProcessLookupError), trio.move_on_after(_GRACE):
                        process.send_signal(number) if console else os.killpg(process.pid, number)
                        await process.wait()
            raise
