"""Open a gRPC channel. This is the one place that loads gRPC."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from hermetic import __version__
from hermetic.remote.reapi.endpoint import Endpoint

# gRPC's fork handlers make spawns fail now and then; its logs would repeat our warning, and its
# traces would print the headers.
_ENVIRONMENT = {"GRPC_ENABLE_FORK_SUPPORT": "0", "GRPC_VERBOSITY": "NONE", "GRPC_TRACE": ""}
_OPTIONS = (
    # gRPC would wait a second or more to reconnect, and fail every call in the meantime.
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1000),
    ("grpc.max_receive_message_length", 16 << 20),
    ("grpc.primary_user_agent", f"hermetic/{__version__}"),
)


@contextmanager
def _environment() -> Iterator[None]:
    """gRPC reads its variables as it starts. They are put back, since a target may pass them on."""
    before = {name: os.environ[name] for name in _ENVIRONMENT if name in os.environ}
    os.environ.update(_ENVIRONMENT)
    try:
        yield
    finally:
        for name in _ENVIRONMENT:
            del os.environ[name]
        os.environ.update(before)


with _environment():
    import grpc as grpc


def open_channel(endpoint: Endpoint) -> grpc.Channel:
    address, secrets = endpoint.address, endpoint.credentials
    target = f"dns:///{address.host}:{address.port}"
    with _environment():
        if not address.tls:
            return grpc.insecure_channel(target, _OPTIONS)
        tls = grpc.ssl_channel_credentials(secrets.authority, secrets.key, secrets.certificate)
        return grpc.secure_channel(target, tls, _OPTIONS)
