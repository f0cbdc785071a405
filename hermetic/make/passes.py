"""One run of the top make, from its start to its part of the report."""

import os
import re
from collections import defaultdict

import trio

from hermetic.engine.coordinator import Coordinator
from hermetic.engine.interfaces import Events
from hermetic.engine.policies.make import MakePolicy, real_name
from hermetic.errors import Exit
from hermetic.frontends.make import MakeGraph
from hermetic.frontends.make.conventions import bypasses_wrapper
from hermetic.make.audit import Audit
from hermetic.make.outputs import Outputs
from hermetic.make.placing import Placer
from hermetic.make.results import NO_OUTPUT, RuleEvents, deps_of, merge, result_of
from hermetic.make.rules import Rule
from hermetic.make.session import Session
from hermetic.options import Options
from hermetic.report import NETWORK_ATTEMPT, Report, TargetResult
from hermetic.store.folders import Folders
from hermetic.store.objects import Store
from sandbox import Pool


class Pass:
    session: Session

    def __init__(
        self,
        graph: MakeGraph,
        store: Store,
        pool: Pool,
        events: Events,
        report: Report,
        ran: dict[str, TargetResult],
    ) -> None:
        """`ran` gathers the rules that have run, over all passes."""
        self.graph = graph
        self.folders = Folders(store)
        self.changes: list[str] = []
        self.policy = MakePolicy(self.folders, pool, self.changes)
        self.events = RuleEvents(events, graph)
        self._placer = Placer(graph, store, self.policy.project, self.changes, report.warnings)
        self._outputs = Outputs(self.folders, self.policy.project, self._placer)
        self._report = report
        self._ran = ran
        self._audit: Audit | None = None
        self._errors: dict[Rule, str] = {}

    def warn(self, warning: str) -> None:
        self._report.warnings.append(warning)

    async def run(self, coordinator: Coordinator, keep_going: bool, goals: list[str]) -> Audit:
        self._coordinator = coordinator
        self.session = session = Session(
            self.graph, coordinator, self.policy, self._outputs, self.events, self.warn, self._show
        )
        try:
            await session.run([*_jobs(coordinator.options), *["--keep-going"] * keep_going], goals)
        finally:
            self._placer.files.close()
        changed = set(self.changes)
        for make in session.makes:  # now it would read the depfiles that have been written
            wrote = (path for rule in make.rules.values() for path in rule.wrote)
            if not changed.isdisjoint(wrote) and os.path.isdir(make.database.command[1]):
                make.reread(await trio.to_thread.run_sync(make.database.again))
        self._forget_untargeted()
        self._audit = Audit(
            session.makes, session.rules, self._placer.writers, self.policy.project, self.changes
        )
        return self._audit

    def _show(self, rule: Rule) -> None:
        if rule.lines and not rule.shown and not self._coordinator.options.plan:
            rule.shown = True
            self.events.ended(
                result_of(rule, self._coordinator.account, self._errors.get(rule), unshown=True)
            )

    def _forget_untargeted(self) -> None:
        """make runs a recipe that does not create its target every time, so that is not to be cached."""
        for rule in self.session.rules:
            if rule.has_target or rule.failure or self._coordinator.options.plan:
                continue
            for result in (line.result for line in rule.lines):
                if trace_id := result.trace_id:
                    self.folders.store.update(result.target.name, lambda record: record.drop(trace_id))
                result.trace_id, result.deep_id, result.cacheable = None, None, False

    def conclude(self) -> None:
        """Give make's errors to the rules that they name, and the others to the whole build."""
        session, report = self.session, self._report
        errors = list(session.errors) if session.status else []
        for rule in session.rules:
            if rule.failure and session.status:
                names_it = re.compile(rf"\[(?:.*: )?{re.escape(rule.target)}\] ")
                if error := next(filter(names_it.search, errors), None):
                    errors.remove(error)
                if error or not session.errors:
                    self._errors[rule] = error or rule.failure.result.error or "it failed"
            if rule in self._errors and not self._coordinator.options.plan:
                self._placer.place_after_failure(rule)
            self._show(rule)
        self._placer.files.close()
        if errors or (session.status and not self._errors):
            report.error = "\n".join(errors) or f"make ended with status {session.status}"
            is_missing_input = all(", needed by " in error for error in errors)
            report.error_status = Exit.FAILED if is_missing_input else Exit.USAGE
        self._name_unfollowed()
        probe = self.folders.store.probe
        for make in session.makes:
            probe.commands.append(make.database.command)
            for file in make.makefiles:  # for --watch
                probe.texts.add(file)
                self.policy.project.disk.lstat(file)

    def _name_unfollowed(self) -> None:
        for rule in self.session.rules:
            traces = (line.result.trace for line in rule.lines if line.result.trace)
            if any(access.process in ("make", "gmake") for trace in traces for access in trace.violations):
                problem = f"{rule.name} starts make from a script, so that make's rules were not audited"
                self.warn(f"{problem}; call $(MAKE) from the recipe itself")
            texts = (line.text.replace(self.graph.program, "make") for line in rule.lines)
            if not rule.makes and any(map(bypasses_wrapper, texts)):
                problem = (
                    f"{rule.name} starts make by its path or with no environment, so it was not followed"
                )
                self.warn(f"{problem}; use $(MAKE) alone")
                self.session.replayable = False
            if re.search(r"\$[({]file\s+>", rule.entry.recipe or ""):
                self.warn(f"{rule.name} writes with $(file), which make does itself, in every build")

    def rewind(self) -> None:
        """Have a rerun of each line see what the line saw."""
        for rule in self.session.rules:
            for line in (line for line in rule.lines if line.result.trace):
                self.policy.rewind(line.result.target.name, self._outputs.as_seen(rule, line))

    def fill(self, report: Report) -> None:
        session, account = self.session, self._coordinator.account
        results = defaultdict[str, list[TargetResult]](list)
        for rule in session.rules:
            if rule.lines:
                error = self._errors.get(rule)
                result = result_of(rule, account, error)._replace(deps=deps_of(rule.make, rule.target))
                if rule.unplaced and not error and not self._coordinator.options.plan:
                    result = result._replace(status="skipped", error=result.error or "the build has stopped")
                results[rule.name].append(result)
        merged = {name: merge(results[name]) for name in sorted(results)}
        for name, result in merged.items():
            if result.status == "ran":
                self._ran[name] = result
            elif name in self._ran and result.status.endswith("-hit"):
                merged[name] = result._replace(status="ran", reasons=self._ran[name].reasons)
        failed = bool(session.status or not self._audit)
        for goal in report.requested if session.makes else ():
            name, top = os.path.normpath(goal), session.makes[0]
            alias = TargetResult(name, "skipped" if failed else "deep-hit", self.graph.file, 0, is_run=False)
            tree = None if failed else NO_OUTPUT
            merged.setdefault(name, alias._replace(tree=tree, deps=deps_of(top, goal)))
        report.targets = list(merged.values())
        report.requested = [os.path.normpath(goal) for goal in report.requested]
        report.violations = sorted(self._audit.violations if self._audit else [])
        report.warnings[:] = dict.fromkeys(report.warnings)
        lines = Report()
        account.fill(lines, self._coordinator.done)
        rule_of = {name: target.group or name for name, target in self.graph.targets.items()}
        attempts = (each for each in lines.findings if each.kind == NETWORK_ATTEMPT)
        report.findings = [each._replace(target=rule_of[each.target]) for each in attempts]
        report.mismatches = [
            each._replace(target=rule_of[each.target], path=real_name(each.path))
            for each in report.mismatches
        ]


def _jobs(options: Options) -> list[str]:
    """One at a time unless asked, as under make: many makefiles rely on it, as in `re: clean all`."""
    if options.jobs_given:
        return [f"--jobs={options.jobs}"]
    return re.findall(r"(?<!\S)(?:-j\d*|--jobs=\d+)(?!\S)", os.environ.get("MAKEFLAGS", ""))
