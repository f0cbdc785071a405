"""A stand-in for the user's home folder. Not under /tmp, which is private to each recipe."""

import tempfile
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def home_folder():
    with tempfile.TemporaryDirectory(prefix="hermetic-home-", dir="/var/tmp") as folder:
        yield Path(folder)
