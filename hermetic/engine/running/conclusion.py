"""What a finished run comes to: a tree and a trace, or the reason why not."""

import errno
import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import trio

from hermetic.engine.resolution import Resolution
from hermetic.engine.running import diagnose, hostsets, judge
from hermetic.engine.running.protocol import Conversation
from hermetic.engine.session import Session
from hermetic.store.folders import SpecialFileError
from hermetic.store.objects import BLOB
from hermetic.store.traces import Shallow
from sandbox import scratch
from sandbox.job import Outcome

_Result = TypeVar("_Result")
_LONG_RUN = 0.25  # seconds; a shorter one cannot have moved enough bytes to be worth a thread


@dataclass
class Conclusion:
    session: Session
    resolution: Resolution  # failed, until this says otherwise
    outcome: Outcome
    talk: Conversation
    out: str
    began_ns: int

    async def draw(self) -> None:
        """Fills in the resolution. Raises FileChangedError if the run cannot be trusted."""
        resolution, outcome, talk = self.resolution, self.outcome, self.talk
        resolution.log, resolution.shown = bytes(talk.logged) + outcome.log, len(talk.logged)
        resolution.waited_for = talk.needed
        self._blame_the_machine()
        try:
            resolution.trace = await self._trace()
            if talk.refusal:
                resolution.status = "failed" if talk.refusal.failed else "skipped"
                resolution.error, resolution.log = str(talk.refusal), bytes(talk.logged)
            elif outcome.status and not resolution.error:
                resolution.exit_code = outcome.status
                resolution.error = diagnose.failure(self.session, resolution.target, outcome)
            elif not resolution.error:
                await self._keep(resolution.trace)
        except SpecialFileError as path:
            resolution.error = f"the output {path} is not a file, a folder or a link; remove it in the recipe"
        except OSError as error:
            if error.errno == errno.ENAMETOOLONG:
                resolution.error = "its outputs are nested deeper than a path can name; flatten them"
            elif error.errno == errno.EACCES and not str(error.filename).startswith(self.session.store.root):
                # The server may read any file of the user's own, whatever its mode. We may not hash it.
                resolution.error = f"{error.filename}: {error.strerror}; nothing was stored"
            else:
                raise
        finally:
            scratch.remove(self.out)

    def _blame_the_machine(self) -> None:
        """Bubblewrap's own failure has the status of a recipe's."""
        log = self.outcome.log
        if self.outcome.status == 1 and log.startswith(b"bwrap: ") and b"execvp" not in log:
            from sandbox.doctor import require_sandbox

            require_sandbox()

    async def _trace(self) -> Shallow:
        session, target, outcome = self.session, self.resolution.target, self.outcome
        faults = [
            *outcome.seen.faults,
            *outcome.host_history[outcome.host_runs - 1].faults,
            *self.talk.faults,
        ]
        if faults:
            self.resolution.error = f"the sandbox could not serve {faults[0]}; nothing was stored"
        return Shallow(
            target.name,
            session.recipes.parts(target),
            output="",
            host="" if faults else hostsets.of(session, outcome),
            requests=tuple(dict.fromkeys(self.talk.requests)),
            facts=await self._perhaps_slow(lambda: judge.facts(session, outcome, self.began_ns)),
            breaches=judge.breaches(session, target, outcome, self.out),
            writes=judge.undeclared_writes(session, target, outcome),
        )

    async def _keep(self, trace: Shallow) -> None:
        session, resolution = self.session, self.resolution
        resolution.cacheable = not judge.may_have_been_swapped(session, self.outcome, self.began_ns)
        if session.steps:
            session.steps.trim(resolution.target, self.out)
        tree = await self._perhaps_slow(lambda: session.folders.ingest(self.out))
        resolution.error = self._output_problem(tree)
        if not resolution.error:
            log = session.store.put(BLOB, resolution.log) if resolution.log else ""
            resolution.status, resolution.trace = "ran", replace(trace, output=tree, log=log)

    async def _perhaps_slow(self, work: Callable[[], _Result]) -> _Result:
        return work() if self.resolution.seconds < _LONG_RUN else await trio.to_thread.run_sync(work)

    def _output_problem(self, tree: str) -> str | None:
        session, target = self.session, self.resolution.target
        entries = session.store.tree(tree) or {}
        for path in [*self.talk.expected, *target.sha256]:
            if path not in entries:
                return f"it did not produce its declared output {path}"
        for path, pinned in target.sha256.items():
            if not entries[path].blob:
                return f"the output {path} has a sha256, so it must be a file"
            with open(f"{session.folders.path(tree)}/{path}", "rb") as file:
                if (actual := hashlib.file_digest(file, "sha256").hexdigest()) != pinned.lower():
                    return f"the sha256 of {path} is {actual}, not {pinned}"
        if target.network and target.cache:
            loose = [path for path, entry in entries.items() if entry.blob and path not in target.sha256]
            if loose:
                why = f"it has the network, and {loose[0]} has no sha256"
                session.warnings.append(f"{target.name} is not cached: {why}")
                self.resolution.cacheable = False
        return None
