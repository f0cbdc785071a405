"""Start a run's command, capture its output, and see that none of its processes outlives it."""

import errno
import os
import select
import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from sandbox.channel import Channel, Message
from sandbox.job import Job
from sandbox.launcher.log import Log
from sandbox.launcher.mounts import PROC

KILLED = 128 + signal.SIGKILL
_NOT_FOUND, _NOT_EXECUTABLE = 127, 126  # as in a shell
_CATCHABLE = [int(number) for number in signal.valid_signals() - {signal.SIGKILL, signal.SIGSTOP}]
_LAST_PID = "sys/kernel/ns_last_pid"

_Actions = list[tuple[int, int, int] | tuple[int, int, str, int, int]]


def can_reset_process_numbers() -> bool:
    """A kernel built without checkpoint and restore cannot, so there each run needs a new lane."""
    return os.path.exists(f"/proc/{_LAST_PID}")


class Commands:
    """Runs one command at a time. The process must be the init of its PID namespace."""

    def __init__(self, server: Channel) -> None:
        assert os.getpid() == 1, "it kills every other process"
        self._server = server
        self._last_pid = os.open(f"{PROC}/{_LAST_PID}", os.O_WRONLY) if can_reset_process_numbers() else None
        self._child_ended, wake = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
        signal.set_wakeup_fd(wake, warn_on_full_buffer=False)
        signal.signal(signal.SIGCHLD, lambda *_: None)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGCHLD])
        self._pid = 0
        self._status: int | None = None

    @contextmanager
    def streams(self, job: Job) -> Iterator[_Actions]:
        """How the command gets its descriptors 0, 1 and 2. Enter it outside the run's root."""
        self._output, theirs = os.pipe()
        os.set_blocking(self._output, False)
        actions: _Actions
        if isinstance(job.streams, tuple):
            actions = [(os.POSIX_SPAWN_DUP2, ours, number) for number, ours in enumerate(job.streams)]
        elif job.streams:  # the command opens the terminal again, which makes that its controlling one
            os.close(theirs)
            theirs = os.open(job.streams, os.O_PATH)
            actions = [(os.POSIX_SPAWN_OPEN, 0, f"/proc/self/fd/{theirs}", os.O_RDWR, 0)]
            actions += [(os.POSIX_SPAWN_DUP2, 0, number) for number in (1, 2)]
        else:
            actions = [(os.POSIX_SPAWN_OPEN, 0, os.devnull, os.O_RDWR, 0)]
            actions += [(os.POSIX_SPAWN_DUP2, theirs, number) for number in (1, 2)]
        try:
            yield actions
        finally:
            os.close(theirs)

    def start(self, job: Job, streams: _Actions, log: Log) -> None:
        """A command that cannot be started fails as it would in a shell."""
        self._status = None
        try:
            os.chdir(job.cwd)
            try:
                self._pid = self._spawn(job.command, job, streams)
            except OSError as error:
                if error.errno != errno.ENOEXEC:
                    raise
                script = ("/bin/sh", "-c", 'exec "$@"', "sh", *job.command)  # it has no #! line
                self._pid = self._spawn(script, job, streams)
        except OSError as error:
            self._status = _NOT_FOUND if error.errno == errno.ENOENT else _NOT_EXECUTABLE
            what = f"enter {job.cwd}" if error.filename == job.cwd else f"run {job.command[0]}"
            message = os.fsencode(f"hermetic: cannot {what}: {error.strerror}\n")
            if isinstance(job.streams, tuple):
                os.write(job.streams[2], message)
            else:
                log.add(message)

    def _spawn(self, command: tuple[str, ...], job: Job, streams: _Actions) -> int:
        if self._last_pid is not None:
            os.pwrite(self._last_pid, b"1", 0)
        os.putenv("PATH", job.env.get("PATH", os.defpath))  # posix_spawnp searches ours
        env = {**job.env, "PWD": job.cwd}
        try:
            if isinstance(job.streams, str):
                return _spawn_in_session(command, env, streams)
            return os.posix_spawnp(
                command[0],
                command,
                env,
                file_actions=streams,
                setpgroup=0,  # so that `kill 0` reaches only the run
                setsigdef=_CATCHABLE,  # Python ignores some, and the caller may ignore or block any
                setsigmask=(),
            )
        except ValueError as error:  # a NUL, or an empty name
            raise OSError(errno.EINVAL, str(error)) from None

    def wait(self, log: Log) -> int:
        """The command's exit status, once no process of the run is left."""
        ready, server = select.poll(), self._server.socket.fileno()
        for descriptor in (self._output, self._child_ended, server):
            ready.register(descriptor, select.POLLIN)
        self._obey(self._server.pending(), log)
        while self._status is None:
            for descriptor, _ in ready.poll():
                if descriptor == server:
                    self._obey(self._server.receive(), log)
                elif descriptor == self._child_ended:
                    os.read(descriptor, 1 << 16)
                    self._reap()
                elif not self._capture(log):
                    ready.unregister(descriptor)
        with suppress(ChildProcessError):  # every orphan is our child, so with no child nothing is left
            os.waitpid(-1, os.WNOHANG)
            _kill_all()
            while True:
                os.wait()
        while self._capture(log):
            pass
        os.close(self._output)
        return self._status

    def _obey(self, messages: list[Message], log: Log) -> None:
        for what, *_ in messages:
            if what == "kill":
                _kill_all()
            elif what == "follow":
                log.follow()

    def _reap(self) -> None:
        with suppress(ChildProcessError):
            while (ended := os.waitpid(-1, os.WNOHANG))[0]:
                if ended[0] == self._pid:
                    status = os.waitstatus_to_exitcode(ended[1])
                    self._status = status if status >= 0 else 128 - status

    def _capture(self, log: Log) -> bool:
        """False if there was nothing to read."""
        try:
            chunk = os.read(self._output, 1 << 16)
        except BlockingIOError:
            return False
        if chunk:
            log.add(chunk)
        return bool(chunk)


def _spawn_in_session(command: tuple[str, ...], env: dict[str, str], streams: _Actions) -> int:
    """As posix_spawnp with `setsid`, which a terminal needs and which conda's and uv's Pythons lack."""
    failure, theirs = os.pipe()
    if (pid := os.fork()) == 0:
        try:
            os.setsid()
            for action in streams:
                if len(action) == 3:
                    os.dup2(*action[1:])
                else:
                    os.dup2(os.open(action[2], action[3]), action[1])
            for number in _CATCHABLE:
                signal.signal(number, signal.SIG_DFL)
            signal.pthread_sigmask(signal.SIG_SETMASK, ())
            for folder in [""] if "/" in command[0] else env.get("PATH", os.defpath).split(":"):
                if not folder or os.access(f"{folder}/{command[0]}", os.X_OK):
                    os.execve(os.path.join(folder, command[0]), command, env)
            os.write(theirs, bytes([errno.ENOENT]))
        except (OSError, ValueError) as error:
            os.write(theirs, bytes([getattr(error, "errno", None) or errno.EINVAL]))
        finally:
            os._exit(_NOT_FOUND)
    os.close(theirs)
    with open(failure, "rb") as pipe:
        if code := pipe.read():
            os.waitpid(pid, 0)
            raise OSError(code[0], os.strerror(code[0]))
    return pid


def _kill_all() -> None:
    """Every process of this PID namespace but its init."""
    with suppress(ProcessLookupError):
        os.kill(-1, signal.SIGKILL)
