"""Can this machine sandbox, and if not, what is the fix?"""

import errno
import os
import subprocess
import sys
from collections.abc import Callable
from importlib.util import find_spec

from sandbox.errors import UnavailableError

_CONTAINER = (
    "In a container, start it with --security-opt seccomp=unconfined --security-opt apparmor=unconfined "
    "--security-opt systempaths=unconfined"
)
_APPARMOR_SWITCH = "kernel.apparmor_restrict_unprivileged_userns"


def _sysctl(name: str) -> str | None:
    try:
        with open("/proc/sys/" + name.replace(".", "/")) as file:
            return file.read().strip()
    except OSError:
        return None


def _failure_of(*command: str) -> str | None:
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace")
    return (done.stderr.strip().splitlines() or ["no message"])[-1] if done.returncode else None


def _python(code: str) -> str | None:
    return _failure_of(
        sys.executable, "-I", "-c", f"import sys; sys.path += sys.argv[1:]; {code}", *sys.path[1:]
    )


def _pyfuse3() -> str | None:
    if find_spec("pyfuse3") is None or _python("import pyfuse3"):
        return "pyfuse3 does not load. Install libfuse3-dev and pkg-config, then install hermetic again."
    return None


def _fuse_device() -> str | None:
    try:
        os.close(os.open("/dev/fuse", os.O_RDWR))
    except OSError as error:
        if error.errno in (errno.ENOENT, errno.ENODEV, errno.ENXIO):
            return (
                "/dev/fuse is missing. Run `sudo modprobe fuse`; start a container with --device /dev/fuse."
            )
        return (
            f"/dev/fuse cannot be opened ({error.strerror}). Run `sudo chmod 666 /dev/fuse`, its usual mode; "
            "start a container with --device /dev/fuse."
        )
    return None


def _namespaces() -> str | None:
    failure = _python("from sandbox.launcher.main import try_namespaces; try_namespaces()")
    if failure is None:
        return None
    if _sysctl(_APPARMOR_SWITCH) == "1":
        fix = f"AppArmor restricts them: run `sudo sysctl {_APPARMOR_SWITCH}=0`"
    elif _sysctl("kernel.unprivileged_userns_clone") == "0":
        fix = "Run `sudo sysctl kernel.unprivileged_userns_clone=1`"
    elif _sysctl("user.max_user_namespaces") == "0" or "max_" in failure or "No space" in failure:
        fix = "The limit is used up or zero: run `sudo sysctl user.max_user_namespaces=15000`"
    else:
        fix = f"{_CONTAINER}; on Ubuntu, AppArmor may need `sudo sysctl {_APPARMOR_SWITCH}=0`"
    return f"user namespaces are blocked ({failure}). {fix}."


CHECKS: dict[str, Callable[[], str | None]] = {
    "pyfuse3": _pyfuse3,
    "FUSE device": _fuse_device,
    "user namespaces": _namespaces,
}


def first_problem() -> str | None:
    return next(filter(None, (check() for check in CHECKS.values())), None)


def require_sandbox() -> None:
    """For a failure that may be the machine's and not one run's: raises if it is."""
    if problem := first_problem():
        raise UnavailableError(problem)


def explain(error: Exception, home: str) -> str:
    """Why a worker did not start in the folder `home`."""
    if isinstance(error, UnavailableError):
        return str(error)
    general = f"{error}. It needs FUSE, and overlayfs in a user namespace (Linux 5.11). {_CONTAINER}."
    return first_problem() or (isinstance(error, PermissionError) and _foreign_folder(home)) or general


def _foreign_folder(path: str) -> str | None:
    """In a user namespace, root has its rights only over the files of users that it could map."""
    while (path := os.path.dirname(path)) != "/":
        status = os.stat(path)
        allowed = 0o010 if status.st_gid in (os.getegid(), *os.getgroups()) else 0o001
        if status.st_uid != os.geteuid() and not status.st_mode & allowed:
            owner = f"{status.st_uid}:{status.st_gid}"
            return (
                f"{path} belongs to user {status.st_uid} and is closed to others, and root lacks "
                f"CAP_SETUID or CAP_SETGID here. Build as its owner: start a container with --user {owner}."
            )
    return None
