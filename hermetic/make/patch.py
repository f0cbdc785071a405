"""Chooses a remedy for each fault of a hand-written makefile, and keeps only those that are proved."""

from collections.abc import Callable

from hermetic.make.causes import Causes, Fault
from hermetic.make.mending.proof import DisprovedError, Prover
from hermetic.make.mending.remedies import Remedy
from hermetic.report import MISSING_EDGE, Report, some
from hermetic.steps.build import Build

_MOST_PROOFS = 12  # each is a few whole builds

_Choice = tuple[Fault, Remedy]


class Patcher:
    def __init__(self, build: Build, report: Report, causes: Causes, say: Callable[[str], None]) -> None:
        self.proved: list[_Choice] = []
        self._report = report
        self._causes = causes
        self._prover = Prover(build, report)
        self._say = say
        self._proofs = 0

    def patch(self) -> dict[str, tuple[str, str]]:
        """The old and the new text of each file. What is left out gets a warning in the report."""
        report, faults = self._report, [fault for fault in self._causes.faults if fault.remedies]
        if left := len(report.violations) - sum(len(fault.needs) for fault in faults):
            report.warnings.append(
                f"no line in a hand-written makefile mends {left:,} of the violations; see each `fix:`"
            )
        if faults and (report.error or any(target.status == "failed" for target in report.targets)):
            report.warnings.append("no change can be proved while the build fails; mend that first")
        elif faults and self._prover.uses_device:
            report.warnings.append("no change is tried, since a step would use a socket or a device again")
        elif faults:
            # Until the edges are in, a parallel build may fail whatever else is changed.
            self._settle(sorted(faults, key=lambda fault: fault.cause.violations[0].kind != MISSING_EDGE))
        texts = self._texts(self.proved)
        return {path: (self._causes.makefile(path).text, text) for path, text in texts.items()}

    def _settle(self, faults: list[Fault]) -> None:
        """All at once if that works. If not, each half, down to one fault and its other remedies."""
        if not (problem := self._try([(fault, fault.remedies[0]) for fault in faults])):
            return
        if len(faults) > 1:
            edges = sum(fault.cause.violations[0].kind == MISSING_EDGE for fault in faults)
            half = edges if 0 < edges < len(faults) else len(faults) // 2
            self._settle(faults[:half])
            self._settle(faults[half:])
        elif all(self._try([(faults[0], remedy)]) for remedy in faults[0].remedies[1:]):
            self._report.warnings.append(
                f"the fix for {faults[0].cause.subject} is left as advice: {problem}"
            )

    def _try(self, more: list[_Choice]) -> str:
        """Adds them to what is proved, or says why not."""
        if (proofs := self._proofs + 1) > _MOST_PROOFS:
            return f"it was not tried, after {_MOST_PROOFS} other changes"
        self._proofs, chosen, edits = proofs, self.proved + more, dict[str, set[str]]()
        for step, path, _, is_folder, _ in (need for fault, _ in chosen for need in fault.needs):
            if not (is_folder or step.forced):
                edits.setdefault(path, set()).add(step.key)
        self._say(f"trying the fix for {some([fault.cause.subject for fault, _ in more])} in a copy")
        try:
            self._prover.prove(
                self._texts(chosen), edits, [each for fault, _ in chosen for each in fault.cause.violations]
            )
        except DisprovedError as error:
            return f"with it, {error}"
        self.proved = chosen
        return ""

    def _texts(self, chosen: list[_Choice]) -> dict[str, str]:
        insertions = [each for _, remedy in chosen for each in remedy.insertions]
        return {
            file: self._causes.makefile(file).amended(insertions)
            for file in sorted({each.file for each in insertions})
        }
