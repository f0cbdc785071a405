"""Run jobs in the sandbox with no build around them. One worker serves all the jobs of a call."""

import tempfile
from dataclasses import replace
from pathlib import Path

import trio

from sandbox import Grants, Job, Layout, Pool
from sandbox.rules.layout import WORKSPACE

ENV = {"PATH": "/usr/bin:/bin", "HOME": "/tmp/home"}


class Sandbox:
    def __init__(self, home):
        self.root, self.store = home / "project", home / "store"
        for folder in (self.root, self.store):
            folder.mkdir()

    def new_folder(self):
        return tempfile.mkdtemp(dir=self.store)

    def job(self, script, *inputs, **fields):
        command = ("/bin/sh", "-ec", script)
        job = Job(command, WORKSPACE, ENV, Grants(inputs), "scope", self.new_folder(), 1 << 20, 1 << 20)
        return replace(job, **fields)

    def run(self, *jobs, supervise=None, early=()):
        """Run them one after another, and so on one lane. Returns their outcomes."""

        async def idle(*_):
            pass

        async def main():
            layout = Layout(str(self.root), WORKSPACE, (), str(self.store), ())
            async with trio.open_nursery() as nursery:
                pool = Pool(nursery, layout, self.new_folder, 1, list(early))
                try:
                    outcomes = [await pool.run(job, idle, supervise or idle) for job in jobs]
                    self.learned = await pool.learned()
                    return outcomes
                finally:
                    nursery.cancel_scope.cancel()
                    pool.close()

        return trio.run(main)

    def said(self, *scripts):
        """The output of each script, all of which must succeed."""
        outcomes = self.run(*map(self.job, scripts))
        assert [outcome.log for outcome in outcomes if outcome.status] == []
        return [outcome.log.decode() for outcome in outcomes]


def outputs(job):
    return sorted(str(path.relative_to(job.out)) for path in Path(job.out).rglob("*"))
