"""Which servers to use and how: a flag overrides the environment, which overrides the manifest."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from importlib.util import find_spec

from hermetic import graph
from hermetic.errors import UsageError
from hermetic.probe import Probe
from hermetic.remote.reapi.endpoint import Address, Credentials, Endpoint

UPLOADS = ("none", "clean", "verified")
ACCEPTS = ("any", "verified")

_HEADER = re.compile(r"([A-Za-z0-9_.-]+)[ \t]*[:=][ \t]*([ -~]+)")
_PEM_BYTES = 4 << 20
_LONGEST_TIMEOUT = 86_400
_ISA = {"x86_64": "x86-64", "i686": "x86-32", "aarch64": "arm-a64", "armv7l": "arm-a32", "riscv64": "rv64g"}


@dataclass(frozen=True)
class Settings:
    cache: Endpoint | None
    farm: Endpoint | None
    upload: str
    platform: Mapping[str, str]
    accept: str


def resolve(flags: Mapping[str, str | None], manifest: graph.Remote, probe: Probe) -> Settings | None:
    """None if no server is named. `flags` holds each --remote-NAME that was given."""

    def setting(name: str, in_manifest: str | None = None) -> tuple[str, str]:
        """The value, and where it was given."""
        if (flag := flags.get(name)) is not None:
            return flag, f"--remote-{name}"
        variable = f"HERMETIC_REMOTE_{name.upper()}"
        if value := probe.getenv(variable):
            return value, variable
        return in_manifest or "", f"{name} in [remote]"

    cache = _address(*setting("cache", manifest.cache))
    farm = _address(*setting("exec", manifest.exec))
    upload, place = setting("upload", manifest.upload)
    if upload and upload not in UPLOADS:
        raise UsageError(f"{place} must be none, clean or verified")
    if flags.get("upload") in UPLOADS[1:] and not cache:
        raise UsageError("--remote-upload needs a server; add --remote-cache grpc://HOST:PORT")
    accept, place = setting("accept", manifest.accept)
    if accept and accept not in ACCEPTS:
        raise UsageError(f"{place} must be any or verified")
    if not cache and not farm:
        return None
    _require_grpc()
    instance, timeout = _instance(*setting("instance", manifest.instance)), _timeout(*setting("timeout"))
    shared = instance, _credentials(), timeout, _invocation()
    machine = os.uname().machine
    this_platform = {"OSFamily": "linux", "ISA": _ISA.get(machine, machine)}
    return Settings(
        cache=Endpoint(cache, *shared) if cache else None,
        farm=Endpoint(farm, *shared) if farm else None,
        upload=upload or "none",
        platform=this_platform if manifest.platform is None else manifest.platform,
        accept=accept or "any",
    )


def _invocation() -> str:
    from uuid import uuid4  # slow to load, and needed only with a server

    return str(uuid4())


def _address(url: str, place: str) -> Address | None:
    """An error never repeats the value, which may hold a password."""
    if url in ("", "none"):
        return None
    if "@" in url:
        raise UsageError(f"{place} holds a user or password; put a header in HERMETIC_REMOTE_HEADERS instead")
    if address := Address.parse(url):
        return address
    raise UsageError(f"{place} must be grpc://HOST:PORT or grpcs://HOST:PORT, with no path, or none")


def _instance(name: str, place: str) -> str:
    if not name.isprintable() or {"blobs", "uploads"} & set(name.split("/")):
        raise UsageError(f"{place} must be printable text, with no part named blobs or uploads")
    return name


def _timeout(text: str, place: str) -> float:
    if not text:
        return Endpoint.timeout
    if not re.fullmatch(r"[0-9]*\.?[0-9]+", text) or not 0 < float(text) <= _LONGEST_TIMEOUT:
        raise UsageError(f"{place} must be a number of seconds, above 0 and at most {_LONGEST_TIMEOUT:,}")
    return float(text)


def _require_grpc() -> None:
    if not (find_spec("grpc") and find_spec("google") and find_spec("google.protobuf")):
        raise UsageError(
            "a remote server needs gRPC: install hermetic with its extra `remote` (pip install grpcio "
            "protobuf), or pass --remote-cache none --remote-exec none"
        )


def _credentials() -> Credentials:
    """Read past the probe, whose notes are stored."""
    authority, certificate, key = (_pem(f"HERMETIC_REMOTE_TLS_{name}") for name in ("CA", "CERT", "KEY"))
    if (certificate is None) != (key is None):
        raise UsageError("set both HERMETIC_REMOTE_TLS_CERT and HERMETIC_REMOTE_TLS_KEY, or neither")
    return Credentials(_headers(os.environ.get("HERMETIC_REMOTE_HEADERS", "")), authority, certificate, key)


def _headers(text: str) -> tuple[tuple[str, str], ...]:
    headers = []
    for number, line in enumerate(text.split("\n"), 1):
        if match := _HEADER.fullmatch(line.strip()):
            headers.append((match[1].lower(), match[2]))
        if line.strip() and (not match or match[1].lower().endswith("-bin")):
            problem = "must be `name: value` in ASCII, such as `authorization: Bearer TOKEN`"
            raise UsageError(f"line {number} of HERMETIC_REMOTE_HEADERS {problem}")
    return tuple(headers)


def _pem(variable: str) -> bytes | None:
    """The variable holds PEM text or the path of it. An error repeats neither."""
    value = os.environ.get(variable)
    if not value:
        return None
    data = os.fsencode(value)
    if b"-----BEGIN " not in data:
        try:
            with open(value, "rb") as file:
                data = file.read(_PEM_BYTES)
        except OSError as error:
            raise UsageError(f"{variable} names no file that can be read: {error.strerror}") from None
    if b"-----BEGIN " not in data:
        raise UsageError(f"{variable} names a file that is not PEM; convert it with openssl")
    return data
