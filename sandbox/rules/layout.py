"""Where things are: the sandbox's fixed paths, and the project's place in it."""

from dataclasses import dataclass
from functools import cached_property

from sandbox.rules import git

WORKSPACE = "/workspace"
OUT = "/hermetic/out"
BIN = "/hermetic/bin"
DEPS = "/hermetic/deps"
CALL = f"{DEPS}/:call"  # beside the dependencies, to save a mount; none of them has a colon in its name
SYSTEM_PATH = ("/usr/local/bin", "/usr/bin", "/bin")
HOME = "/tmp/home"
USER = "hermetic"
HOSTNAME = "hermetic"
UID = 1000
BULK_BYTES = 32 << 20  # from this size, a look at a file counts as reading it


@dataclass(frozen=True)
class Layout:
    """The same for every run of a build."""

    root: str  # the project, on the host
    mount: str  # the project, in the sandbox
    ignore: tuple[str, ...]  # patterns
    store: str  # never shown
    host_paths: tuple[str, ...]  # allowed on top of the system's toolchain

    @cached_property
    def repository(self) -> tuple[str, ...]:
        """Where a worktree's or a submodule's .git leads. They are allowed like host paths."""
        return git.outside_folders(self.root)

    @cached_property
    def shared_tmp(self) -> set[str]:
        """/tmp is private, but for the folders in it that hold the checkout or an allowed host path.

        With none, it is a plain folder and costs no requests.
        """
        places = (self.root, *self.host_paths, *self.repository)
        return {path.split("/")[2] for path in places if path.startswith("/tmp/")}
