"""What `transmit` puts in its frames, and how `receive` knows it again: a study's random bits, or a user's file."""

import math
import struct
import zlib
from collections import defaultdict
from functools import cached_property

import numpy as np

from otfs_jit import Array
from otfs_link.errors import StudyError

_DISTINCT_FRAMES = 10_000
_BIT_COUNTS = np.array([byte.bit_count() for byte in range(256)], np.uint8)
_HEADER = struct.Struct(">III")  # It holds the file's CRC and length, and where this frame's bytes lie in the file.
_CRC_BYTES = 4


def _fingerprints(bits: Array) -> Array:
    """Return up to 256 bytes from all over each frame, since a decoder that fails errs most in its first bits."""
    packed = np.packbits(bits, axis=-1)
    return packed[..., :: math.ceil(packed.shape[-1] / 256)].copy()


class RandomFrames:
    """Frame i has bits that depend on the seed and on i, and repeat after `_DISTINCT_FRAMES`.

    They are not drawn as a study's are, since a capture must decode with every later release.
    """

    def __init__(self, seed: int, info_bits: int) -> None:
        self._seed = seed
        self._info_bits = info_bits

    def bits(self, numbers: Array) -> Array:
        seeds = (np.random.SeedSequence(self._seed, spawn_key=(1, i)) for i in (numbers % _DISTINCT_FRAMES).tolist())
        words = np.array([np.random.SFC64(each).random_raw(-(-self._info_bits // 64)) for each in seeds])
        return np.unpackbits(words.view(np.uint8), axis=1, count=self._info_bits).view(np.int8)

    @cached_property
    def _table(self) -> Array:
        """These are the fingerprints of all frames, whose bits are drawn 16 million at a time."""
        batches = np.array_split(np.arange(_DISTINCT_FRAMES), math.ceil(_DISTINCT_FRAMES * self._info_bits / 2**24))
        return np.concatenate([_fingerprints(self.bits(numbers)) for numbers in batches if numbers.size])

    @cached_property
    def _numbers(self) -> dict[bytes, int]:
        """A frame without errors is looked up here, since comparing it with the table takes longer than decoding it."""
        return {row.tobytes(): number for number, row in reversed(list(enumerate(self._table)))}

    def nearest(self, bits: Array) -> tuple[int | None, int]:
        """Return the number of the frame that differs least from these `bits`, and the count of bit errors.

        The number is None unless that count lies five standard deviations below what chance gives.
        """
        fingerprint = _fingerprints(bits)
        if (number := self._numbers.get(fingerprint.tobytes())) is None:
            number = int(_BIT_COUNTS[self._table ^ fingerprint].sum(axis=1, dtype=np.uint16).argmin())
        errors = int(np.count_nonzero(self.bits(np.array([number]))[0] != bits))
        is_clear = not errors or errors < (bits.size - 5 * bits.size**0.5) / 2
        return number if is_clear else None, errors


class FileFrames:
    """Each has a header, some of the file's bytes and a CRC-32. All is scrambled, since zeros make a poor signal."""

    def __init__(self, frames: RandomFrames) -> None:
        self._scrambler = frames.bits(np.zeros(1, int))[0]
        self._room = self._scrambler.size // 8 - _HEADER.size - _CRC_BYTES
        self._received: dict[tuple[int, int], dict[int, bytes]] = defaultdict(dict)

    def count(self, length: int) -> int:
        """Return the number of frames for a file of so many bytes."""
        if self._room < 1:
            least = 8 * (_HEADER.size + _CRC_BYTES + 1)
            raise StudyError(f"a frame has {self._scrambler.size} information bits, and a file needs at least {least}")
        return max(math.ceil(length / self._room), 1)

    def bits(self, file: bytes, crc: int, numbers: Array) -> Array:
        """Return the information bits of the frames with these `numbers`, for a `file` with this CRC-32."""
        rows = []
        for place in (numbers % self.count(len(file)) * self._room).tolist():
            body = _HEADER.pack(crc, len(file), place) + file[place : place + self._room].ljust(self._room, b"\0")
            rows.append(np.frombuffer(body + zlib.crc32(body).to_bytes(_CRC_BYTES), np.uint8))
        return np.unpackbits(np.array(rows), axis=1, count=self._scrambler.size).view(np.int8) ^ self._scrambler

    def take(self, bits: Array) -> int | None:
        """Keep a frame's bytes and return its number, if it is one of a file's."""
        packed = np.packbits(bits ^ self._scrambler)[: bits.size // 8].tobytes()
        body = packed[:-_CRC_BYTES]
        if self._room < 1 or zlib.crc32(body).to_bytes(_CRC_BYTES) != packed[-_CRC_BYTES:]:
            return None
        crc, length, place = _HEADER.unpack_from(body)
        self._received[crc, length][place] = body[_HEADER.size :]
        return int(place // self._room)

    def whole(self) -> tuple[bytes | None, int, int]:
        """Return the file that lacks the fewest frames, or None if it lacks any; its frames received; and all."""
        if not self._received:
            return None, 0, 0
        (crc, length), parts = min(self._received.items(), key=lambda each: self.count(each[0][1]) - len(each[1]))
        file = b"".join(parts[place] for place in sorted(parts))[:length]
        return file if len(file) == length and zlib.crc32(file) == crc else None, len(parts), self.count(length)
