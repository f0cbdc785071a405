"""The folders of a machine that cannot be one project, such as /usr and /tmp."""

import re

from hermetic.probe import Probe
from paths import Patterns
from sandbox.rules.toolchain import TOOLCHAIN

_TOOLCHAIN = Patterns(TOOLCHAIN)
_SHARED = re.compile(
    r"/(?:bin|dev(?:/shm)?|etc|home(?:/[^/]+)?|lib\w*|media|mnt|opt|proc|root|run|sbin|srv|sys|tmp"
    r"|usr(?:/local)?(?:/(?:bin|include|lib\w*|local|sbin|share|src))?|var(?:/(?:cache|lib|tmp))?)?"
)


def in_toolchain(path: str) -> bool:
    """Whether every sandbox shows `path` anyway."""
    return _TOOLCHAIN.matches(path[1:])


def is_shared(probe: Probe, folder: str) -> bool:
    """Whether `folder` holds unrelated things, as /, /tmp and a home folder do."""
    return bool(_SHARED.fullmatch(folder)) or folder == (probe.getenv("HOME") or "").rstrip("/")
