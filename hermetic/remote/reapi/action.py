"""An action: what a server runs, and the key of its action cache."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from hermetic.remote.reapi.messages import EMPTY, Digest, pb


class Action(NamedTuple):
    digest: Digest
    blobs: dict[Digest, bytes]  # itself and its command, which the server must have first


def action(
    arguments: Sequence[str],
    folders: Sequence[str] = (),
    root: Digest = EMPTY,
    platform: Mapping[str, str] | None = None,
    timeout: float | None = None,
) -> Action:
    """`folders` are its outputs. They and the platform are given as API 2.0 and 2.2 want them."""
    stated = [pb.Property(name=name, value=value) for name, value in sorted((platform or {}).items())]
    properties = pb.Platform(properties=stated) if stated else None
    command = pb.Command(
        arguments=arguments,
        output_directories=sorted(folders),
        output_paths=sorted(folders),
        platform=properties,
    ).SerializeToString()
    encoded = pb.Action(
        command_digest=Digest.of(command).message,
        input_root_digest=root.message,
        timeout=pb.Duration(seconds=math.ceil(timeout)) if timeout else None,
        platform=properties,
    ).SerializeToString()
    return Action(Digest.of(encoded), {Digest.of(data): data for data in (command, encoded)})
