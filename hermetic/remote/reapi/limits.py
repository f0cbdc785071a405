"""What a server announces about itself."""

from typing import NamedTuple

from hermetic.remote.reapi.messages import Message

# Inside gRPC's usual 4 MiB. Buildbarn's sample deployments enforce 2 MiB, and announce nothing.
BATCH_BYTES = (2 << 20) - (4 << 10)
_SHA256 = 1
_DISALLOWED = 1


class Limits(NamedTuple):
    batch_bytes: int = BATCH_BYTES
    blob_bytes: int | None = None
    sha256: bool = True
    writable: bool = True  # BuildBuddy takes uploads from a read-only key, and drops them
    absolute_links: bool = True

    @classmethod
    def read(cls, capabilities: Message) -> "Limits":
        """What a server leaves unsaid is taken to be allowed."""
        cache = capabilities.cache_capabilities
        updates = cache.action_cache_update_capabilities
        batch_bytes, blob_bytes = cache.max_batch_total_size_bytes, cache.max_cas_blob_size_bytes
        return cls(
            batch_bytes=min(batch_bytes, BATCH_BYTES) if batch_bytes > 0 else BATCH_BYTES,
            blob_bytes=blob_bytes if blob_bytes > 0 else None,
            sha256=_SHA256 in (cache.digest_functions or [_SHA256]),
            writable=updates.update_enabled or not cache.HasField("action_cache_update_capabilities"),
            absolute_links=cache.symlink_absolute_path_strategy != _DISALLOWED,
        )
