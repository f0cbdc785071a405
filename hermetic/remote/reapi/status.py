"""What an error status from a server means: how to word it, and whether to try again."""

import re
from contextlib import suppress
from typing import Any

from hermetic.remote.reapi.channel import grpc
from hermetic.remote.reapi.endpoint import Credentials
from hermetic.remote.reapi.messages import BadAnswerError, Message, RefusedError, decode, pb

_NAMES = {code.value[0]: code.name for code in grpc.StatusCode}
_BUSY = ("UNAVAILABLE", "RESOURCE_EXHAUSTED", "ABORTED")
_CUT = ("INTERNAL", "UNKNOWN", "CANCELLED", "DEADLINE_EXCEEDED")  # how gRPC reports a stream that was reset
# gRPC gives a message that is too large the same code as throttling. Its libraries' words tell them apart.
_OVERSIZED = re.compile(r"larger than max|exceeds maximum size|message (length )?too large")


def of_status(status: Message, credentials: Credentials, passing: tuple[str, ...] = _BUSY) -> RefusedError:
    """For a status inside an answer. `passing` has the codes that are worth another attempt."""
    code = _NAMES.get(status.code, "UNKNOWN")
    if code in ("UNAUTHENTICATED", "PERMISSION_DENIED"):
        return RefusedError("refused the credentials (see HERMETIC_REMOTE_HEADERS)", code)
    said = "cannot be reached" if code == "UNAVAILABLE" else f"answered {code}"
    if status.message:
        said += f": {credentials.redact(status.message)[:300]}"
    if _OVERSIZED.search(status.message):
        return RefusedError(said, RefusedError.OVERSIZED)
    return RefusedError(said, code, _asked_delay(status) if code in passing else None)


def of_call(error: grpc.RpcError, credentials: Credentials) -> RefusedError:
    """For a call that failed as a whole."""
    status = pb.Status(code=error.code().value[0], message=error.details() or "")
    trailers: Any = error.trailing_metadata() or ()
    with suppress(BadAnswerError):
        status.details.extend(decode(pb.Status, dict(trailers).get("grpc-status-details-bin", b"")).details)
    return of_status(status, credentials, _BUSY + _CUT)


def _asked_delay(status: Message) -> float:
    for detail in status.details:
        if detail.type_url.endswith("/google.rpc.RetryInfo"):
            with suppress(BadAnswerError):
                delay = decode(pb.RetryInfo, detail.value).retry_delay
                return float(delay.seconds + delay.nanos / 1e9)
    return 0.0
