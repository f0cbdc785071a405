"""The API's messages, with only the fields that are used. Numbers and types are what the wire holds."""

import re
from hashlib import sha256
from types import SimpleNamespace
from typing import Any, NamedTuple

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.message import DecodeError

Message = Any  # the classes are made when this module loads

# name=number:type, and * for a repeated field. A `bytes` field may stand for a message that is kept encoded.
SCHEMA = {
    "Digest": "hash=1:string size_bytes=2:int64",
    "Status": "code=1:int32 message=2:string details=3:Any*",
    "Duration": "seconds=1:int64 nanos=2:int32",
    "RetryInfo": "retry_delay=1:Duration",
    "Any": "type_url=1:string value=2:bytes",
    "ToolDetails": "tool_name=1:string tool_version=2:string",
    "RequestMetadata": """tool_details=1:ToolDetails action_id=2:string tool_invocation_id=3:string
        correlated_invocations_id=4:string target_id=6:string""",
    "Property": "name=1:string value=2:string",
    "Platform": "properties=1:Property*",
    "Command": """arguments=1:string* output_directories=4:string* platform=5:Platform
        output_paths=7:string*""",
    "Action": "command_digest=1:Digest input_root_digest=2:Digest timeout=6:Duration platform=10:Platform",
    "FileNode": "name=1:string digest=2:Digest is_executable=4:bool",
    "DirectoryNode": "name=1:string digest=2:Digest",
    "SymlinkNode": "name=1:string target=2:string",
    "Directory": "files=1:FileNode* directories=2:DirectoryNode* symlinks=3:SymlinkNode*",
    "Tree": "root=1:bytes children=2:bytes*",
    "OutputDirectory": "path=1:string tree_digest=3:Digest",
    "ActionResult": """output_directories=3:OutputDirectory* exit_code=4:int32
        stdout_raw=5:bytes stdout_digest=6:Digest stderr_raw=7:bytes stderr_digest=8:Digest""",
    "GetCapabilitiesRequest": "instance_name=1:string",
    "ActionCacheUpdateCapabilities": "update_enabled=1:bool",
    "CacheCapabilities": """digest_functions=1:int32*
        action_cache_update_capabilities=2:ActionCacheUpdateCapabilities max_batch_total_size_bytes=4:int64
        symlink_absolute_path_strategy=5:int32 max_cas_blob_size_bytes=8:int64""",
    "ServerCapabilities": "cache_capabilities=1:CacheCapabilities",
    "GetActionResultRequest": """instance_name=1:string action_digest=2:Digest inline_stdout=3:bool
        inline_stderr=4:bool""",
    "UpdateActionResultRequest": "instance_name=1:string action_digest=2:Digest action_result=3:ActionResult",
    "FindMissingBlobsRequest": "instance_name=1:string blob_digests=2:Digest*",
    "FindMissingBlobsResponse": "missing_blob_digests=2:Digest*",
    "BlobToUpdate": "digest=1:Digest data=2:bytes",
    "BlobUpdated": "digest=1:Digest status=2:Status",
    "BatchUpdateBlobsRequest": "instance_name=1:string requests=2:BlobToUpdate*",
    "BatchUpdateBlobsResponse": "responses=1:BlobUpdated*",
    "BlobRead": "digest=1:Digest data=2:bytes status=3:Status",
    "BatchReadBlobsRequest": "instance_name=1:string digests=2:Digest*",
    "BatchReadBlobsResponse": "responses=1:BlobRead*",
    "ReadRequest": "resource_name=1:string read_offset=2:int64",
    "ReadResponse": "data=10:bytes",
    "WriteRequest": "resource_name=1:string write_offset=2:int64 finish_write=3:bool data=10:bytes",
    "WriteResponse": "committed_size=1:int64",
    "ExecuteRequest": "instance_name=1:string skip_cache_lookup=3:bool action_digest=6:Digest",
    "WaitExecutionRequest": "name=1:string",
    "ExecuteOperationMetadata": "stage=1:int32",
    "ExecuteResponse": "result=1:ActionResult cached_result=2:bool status=3:Status",
    "Operation": "name=1:string metadata=2:Any done=3:bool error=4:Status response=5:Any",
}


def _classes() -> SimpleNamespace:
    field_type = descriptor_pb2.FieldDescriptorProto
    file = descriptor_pb2.FileDescriptorProto(name="reapi.proto", syntax="proto3")
    for name, fields in SCHEMA.items():
        message = file.message_type.add(name=name)
        for field, number, kind, repeated in re.findall(r"(\w+)=(\d+):(\w+)(\*?)", fields):
            added = message.field.add(name=field, number=int(number))
            added.label = field_type.LABEL_REPEATED if repeated else field_type.LABEL_OPTIONAL
            if kind in SCHEMA:
                added.type, added.type_name = field_type.TYPE_MESSAGE, kind
            else:
                added.type = field_type.Type.Value(f"TYPE_{kind.upper()}")
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return SimpleNamespace(
        **{name: message_factory.GetMessageClass(pool.FindMessageTypeByName(name)) for name in SCHEMA}
    )


pb = _classes()


class BadAnswerError(Exception):
    """One thing that the server should hold is lost or wrong. It may still be right about others."""


class RefusedError(Exception):
    """The server answered with an error, but may be asked other things."""

    OVERSIZED = "OVERSIZED"  # a code of our own, for a message that is over gRPC's limit

    def __init__(self, complaint: str, code: str = "", retry_after: float | None = None) -> None:
        super().__init__(complaint)
        self.code = code  # the name of its gRPC status
        self.retry_after = retry_after  # the least seconds to wait; None if another attempt is of no use

    @property
    def denied(self) -> bool:
        return self.code in ("UNAUTHENTICATED", "PERMISSION_DENIED")


class Digest(NamedTuple):
    """A blob's name on the server: its SHA-256 and its size."""

    hash: str
    size: int

    @classmethod
    def of(cls, data: bytes) -> "Digest":
        return cls(sha256(data).hexdigest(), len(data))

    @classmethod
    def read(cls, message: Message) -> "Digest":
        if not re.fullmatch("[0-9a-f]{64}", message.hash) or message.size_bytes < 0:
            raise BadAnswerError("sent a malformed digest")
        return cls(message.hash, message.size_bytes)

    @property
    def message(self) -> Message:
        return pb.Digest(hash=self.hash, size_bytes=self.size)


EMPTY = Digest.of(b"")


def decode(kind: Message, data: bytes) -> Message:
    try:
        return kind.FromString(data)
    except DecodeError:
        raise BadAnswerError(f"sent a malformed {kind.__name__}") from None
