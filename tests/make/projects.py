import fcntl
import re
import subprocess
import sys
import textwrap
from contextlib import contextmanager

from tests.workspace import Workspace

STAND_IN = sys.executable, "-m", "hermetic.make"


class MakeProject(Workspace):
    """A project with a makefile, which plain make can judge."""

    def makefile(self, text, name="Makefile"):
        """Four spaces at the start of a line stand for a tab."""
        return self.write(name, re.sub(r"(?m)^    ", "\t", textwrap.dedent(text)))

    def files(self, files):
        for path, content in files.items():
            self.write(path, content, executable=content.startswith("#!"))

    def read(self, path):
        return (self.root / path).read_text()

    def run(self, *command, code=0, env=None, input=""):
        streams = {"input": input} if input else {"stdin": subprocess.DEVNULL}
        env = self.env | (env or {})
        done = subprocess.run(command, cwd=self.root, env=env, capture_output=True, text=True, **streams)
        assert code in (None, done.returncode), done.stdout + done.stderr
        return done

    def make(self, *args, **options):
        return self.run(*STAND_IN, *args, **options)

    def explain(self, *args, **options):
        return self.hermetic("explain", *args, **options).stdout

    @contextmanager
    def held(self, path):
        """Holds a lock on the file, and gives the function that releases it."""
        with open(self.root / path) as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            yield file.close

    def record(self, *args, **options):
        return self.build("--mode", "record", *args, **options)

    def is_up_to_date(self, *args):
        return self.run("make", "--question", *args, code=None).returncode == 0
