"""A copy of the project to try a change in. A command finds it at the project's own path.

So it gives the same bytes as a build of the project would, and an absolute path in a build file cannot lead
back to the user's files. A run on the side does as much, but cannot hold a whole audit.
"""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import NamedTuple

from hermetic.errors import HermeticError
from hermetic.options import Options
from paths import scratch


class Done(NamedTuple):
    status: int
    output: str
    errors: str


class Copy:
    def __init__(self, tops: Sequence[str], folder: str) -> None:
        self.store = f"{folder}/store"
        self._tops = tops
        self._folder = folder

    def path(self, real: str) -> str:
        """Where the copy of a file lies for us. `real` has no link in it."""
        return f"{self._folder}/files{real}"

    def run(self, words: Sequence[str], cwd: str, environment: Mapping[str, str]) -> Done:
        """With no network. It can write only to the copy, and to temporary folders of its own."""
        own = {"TMPDIR": f"{self._folder}/tmp", "XDG_CACHE_HOME": f"{self._folder}/cache"}
        command = [sys.executable, "-P", "-m", "sandbox.swap", self._folder, *self._tops, "--", cwd, *words]
        with tempfile.TemporaryFile() as output, tempfile.TemporaryFile() as errors:
            process = subprocess.Popen(
                command,
                env={**environment, **own},
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=errors,
                start_new_session=True,
            )
            try:
                os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOWAIT)  # its number stays ours
            finally:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
                process.wait()
            texts = (os.fsdecode(os.pread(file.fileno(), 1 << 28, 0)) for file in (output, errors))
            return Done(process.returncode, *texts)

    def audit(self, options: Options, *flags: str) -> Done:
        """The same audit, with a store of its own and no remote one."""
        words = [sys.executable, "-P", "-m", "hermetic", "audit", "--json", f"--store={self.store}", *flags]
        single = {"file": options.file, "root": options.root, "profile": options.profile}
        words += (f"--{name}={value}" for name, value in single.items() if value)
        words += (f"--config={name}={value}" for name, value in options.config.items())
        words += (f"--host={path}" for path in options.host_paths)
        words += (f"--pass-env={name}" for name in options.pass_env)
        words += [f"--jobs={options.jobs}"] * options.jobs_given
        environment = {
            name: value for name, value in os.environ.items() if not name.startswith("HERMETIC_REMOTE")
        }
        return self.run(
            [*words, "--", *options.targets], options.cwd, environment | {"HERMETIC_SERVER": "off"}
        )


@contextmanager
def copied(tops: Sequence[str], store: str) -> Iterator[Copy]:
    def left_out(folder: str, names: list[str]) -> list[str]:
        paths = {name: os.path.join(folder, name) for name in names}
        is_git = folder in tops and os.path.isdir(paths.get(".git", ""))  # it is mounted instead
        return [".git"] * is_git + [
            name for name, path in paths.items() if path in (store, top_folder) or _is_special(path)
        ]

    top_folder = os.path.realpath(tempfile.mkdtemp(prefix="hermetic-copy-"))
    try:
        copy = Copy(tops, top_folder)
        try:
            os.mkdir(f"{top_folder}/tmp")
            for top in tops:
                shutil.copytree(top, copy.path(top), symlinks=True, ignore=left_out)
        except OSError as error:
            problem = error.args[0][0][2] if isinstance(error, shutil.Error) else error
            raise HermeticError(f"the project cannot be copied to {top_folder}: {problem}") from None
        yield copy
    finally:
        scratch.remove(top_folder)


def _is_special(path: str) -> bool:
    return not (os.path.islink(path) or os.path.isfile(path) or os.path.isdir(path))
