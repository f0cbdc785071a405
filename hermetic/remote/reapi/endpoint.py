"""Where a server is, and what proves who we are to it."""

import re
from dataclasses import dataclass, field

_URL = re.compile(r"grpc(s?)://([A-Za-z0-9_][A-Za-z0-9_.-]*|\[[0-9A-Fa-f:.]+\])(?::([0-9]{1,5}))?/?")


@dataclass(frozen=True)
class Credentials:
    headers: tuple[tuple[str, str], ...] = field(default=(), repr=False)
    authority: bytes | None = field(default=None, repr=False)  # each is PEM
    certificate: bytes | None = field(default=None, repr=False)
    key: bytes | None = field(default=None, repr=False)

    def redact(self, text: str) -> str:
        """`text` without the headers' values, which a server may quote whole or in part."""
        words = {word for _, value in self.headers for word in (value, *value.split()) if word}
        for word in sorted(words, key=len, reverse=True):
            text = text.replace(word, "***")
        return text


@dataclass(frozen=True)
class Address:
    host: str
    port: int
    tls: bool

    @classmethod
    def parse(cls, url: str) -> "Address | None":
        match = _URL.fullmatch(url)
        if match is None:
            return None
        port = int(match[3] or (443 if match[1] else 80))
        return cls(match[2], port, bool(match[1])) if 0 < port < 1 << 16 else None

    def __str__(self) -> str:
        return f"{'grpcs' if self.tls else 'grpc'}://{self.host}:{self.port}"


@dataclass(frozen=True)
class Endpoint:
    address: Address
    instance: str = ""
    credentials: Credentials = Credentials()
    timeout: float = 10.0  # how long the server may be late, in all
    invocation: str = ""  # names this build in the server's logs
