import os
import signal
from contextlib import closing

from hermetic.noop.stamps import MANY, brief
from hermetic.server.stamp_table import StampTable
from tests.sandbox.processes import family, read, survivors


def test_a_large_table_finds_every_change_with_its_helper_and_after_losing_it(tmp_path):
    paths = [f"{tmp_path}/{number}" for number in range(MANY + 1000)]
    with closing(StampTable()) as table:
        for path in paths:
            table.put(path, None)
        table.share()
        helpers = [pid for pid in family(os.getpid()) if "import assist" in read(pid, "cmdline")]
        assert len(helpers) == (len(os.sched_getaffinity(0)) > 1)
        for path in paths[:90]:
            os.mkdir(path)
        assert set(table.moved(lambda: None)) == set(paths[:90])
        for noted, dropped in zip(paths[:30], paths[30:60], strict=True):
            table.put(noted, brief(os.lstat(noted)))
            table.discard(dropped)
        assert set(table.moved(lambda: None)) == set(paths[60:90])
        for pid in helpers:
            os.kill(pid, signal.SIGKILL)
        assert not survivors(helpers)
        assert set(table.moved(lambda: None)) == set(paths[60:90])
