"""The hashes by which .ninja_log knows a command. They must equal ninja's bit for bit."""

import struct

_WORD = (1 << 64) - 1
_SECRETS = (0x2D358DCCAA6C78A5, 0x8BB84B93962EACC9, 0x4B33A62ED433D4A3)


def murmur(data: bytes) -> int:
    """MurmurHash64A with ninja's seed, for versions 5 and 6 of the log."""
    factor, whole = 0xC6A4A7935BD1E995, len(data) & ~7
    state = (0xDECAFBADDECAFBAD ^ len(data) * factor) & _WORD
    for word in struct.unpack_from(f"<{whole // 8}Q", data):
        word = word * factor & _WORD
        state = (state ^ (word ^ word >> 47) * factor) * factor & _WORD
    if tail := data[whole:]:
        state = (state ^ int.from_bytes(tail, "little")) * factor & _WORD
    state = (state ^ state >> 47) * factor & _WORD
    return state ^ state >> 47


def rapid(data: bytes) -> int:
    """The first rapidhash, for version 7."""
    size, state = len(data), 0xBDD89AA982704029
    state ^= _fold(state ^ _SECRETS[0], _SECRETS[1]) ^ size
    if size > 16:
        blocks = size - size % 48 if size > 48 else 0
        lanes = [state] * 3
        for index, (one, other) in enumerate(struct.iter_unpack("<2Q", data[:blocks])):
            lanes[index % 3] = _fold(one ^ _SECRETS[index % 3], other ^ lanes[index % 3])
        state = lanes[0] ^ lanes[1] ^ lanes[2]
        for at, secret in zip(range(blocks, size - 16, 16), (_SECRETS[1], 0), strict=False):
            one, other = struct.unpack_from("<2Q", data, at)
            state = _fold(one ^ _SECRETS[2], other ^ state ^ secret)
        one, other = struct.unpack("<2Q", data[-16:])
    elif size >= 4:
        step = 4 if size >= 8 else 0
        words = [int.from_bytes(data[at : at + 4], "little") for at in (0, size - 4, step, size - 4 - step)]
        one, other = words[0] << 32 | words[1], words[2] << 32 | words[3]
    else:
        one, other = (data[0] << 56 | data[size // 2] << 32 | data[-1]) if data else 0, 0
    product = (one ^ _SECRETS[1]) * (other ^ state)
    return _fold(product & _WORD ^ _SECRETS[0] ^ size, product >> 64 ^ _SECRETS[1])


def _fold(one: int, other: int) -> int:
    product = one * other
    return product & _WORD ^ product >> 64
