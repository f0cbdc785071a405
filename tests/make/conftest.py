import re
import subprocess
import textwrap

import pytest

from tests.workspace import Workspace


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

    def run(self, *command, code=0):
        done = subprocess.run(command, cwd=self.root, env=self.env, capture_output=True, text=True)
        assert code in (None, done.returncode), done.stdout + done.stderr
        return done

    def record(self, *args, **options):
        return self.build("--mode", "record", *args, **options)

    def is_up_to_date(self, *args):
        return self.run("make", "--question", *args, code=None).returncode == 0


@pytest.fixture
def project(tmp_path):
    return MakeProject(tmp_path / "project")
