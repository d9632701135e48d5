"""What `transmit` puts in its frames, and how `receive` knows it again: a study's random bits, or a user's file."""

import struct
import zlib
from collections import defaultdict
from functools import cached_property

import numpy as np

from otfs_jit import Array
from otfs_link.errors import StudyError
from otfs_link.ops.streams import FrameStreams

DISTINCT_FRAMES = 10_000
_SAMPLED_BYTES = 256
_BITS_AT_ONCE = 1 << 24
_SIGMAS = 5.0
_ONES = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1).sum(axis=1, dtype=np.uint8)
_HEADER = struct.Struct(">III")  # the file's CRC and length, and where this frame's bytes lie in it
_CRC_BYTES = 4


class RandomFrames:
    """Frame i has the study's information bits of that number. They repeat after `DISTINCT_FRAMES`."""

    def __init__(self, seed: int, info_bits: int) -> None:
        self._seed = seed
        self.info_bits = info_bits

    def bits(self, numbers: Array) -> Array:
        return FrameStreams(self._seed, numbers % DISTINCT_FRAMES).bits(self.info_bits)

    def _sampled(self, bits: Array) -> Array:
        """Bytes from all over a frame, since a decoder that fails errs most in its first bits."""
        packed = np.packbits(bits, axis=-1)
        return packed[..., :: -(-packed.shape[-1] // _SAMPLED_BYTES)].copy()

    @cached_property
    def _table(self) -> Array:
        parts = np.array_split(
            np.arange(DISTINCT_FRAMES), min(DISTINCT_FRAMES * self.info_bits // _BITS_AT_ONCE + 1, DISTINCT_FRAMES)
        )
        return np.concatenate([self._sampled(self.bits(numbers)) for numbers in parts])

    @cached_property
    def _numbers(self) -> dict[bytes, int]:
        return {row.tobytes(): number for number, row in reversed(list(enumerate(self._table)))}

    def nearest(self, bits: Array) -> tuple[int | None, int]:
        """The number of the frame with the fewest other bits, or None if chance gives as few; and those bits."""
        sampled = self._sampled(bits)
        if (number := self._numbers.get(sampled.tobytes())) is None:
            number = int(_ONES[self._table ^ sampled].sum(axis=1, dtype=np.uint16).argmin())
        errors = int(np.count_nonzero(self.bits(np.array([number]))[0] != bits))
        is_clear = not errors or errors < (self.info_bits - _SIGMAS * self.info_bits**0.5) / 2
        return number if is_clear else None, errors


class FileFrames:
    """Each has a header, some of the file's bytes and a CRC-32. All is scrambled, since zeros make a poor signal."""

    def __init__(self, frames: RandomFrames) -> None:
        self._scrambler = frames.bits(np.zeros(1, int))[0]
        self._room = frames.info_bits // 8 - _HEADER.size - _CRC_BYTES
        self._heard: dict[tuple[int, int], dict[int, bytes]] = defaultdict(dict)

    def count(self, length: int) -> int:
        """The frames for a file of so many bytes."""
        if self._room < 1:
            least = 8 * (_HEADER.size + _CRC_BYTES + 1)
            raise StudyError(f"a frame has {self._scrambler.size} information bits, and a file needs at least {least}")
        return max(-(-length // self._room), 1)

    def bits(self, file: bytes, crc: int, numbers: Array) -> Array:
        rows = []
        for place in (numbers % self.count(len(file)) * self._room).tolist():
            body = _HEADER.pack(crc, len(file), place) + file[place : place + self._room].ljust(self._room, b"\0")
            rows.append(np.frombuffer(body + zlib.crc32(body).to_bytes(_CRC_BYTES), np.uint8))
        return np.unpackbits(np.array(rows), axis=1, count=self._scrambler.size).view(np.int8) ^ self._scrambler

    def take(self, bits: Array) -> int | None:
        """Keep a frame's bytes and give its number, if it is one of a file's."""
        if self._room < 1:
            return None
        packed = np.packbits(bits ^ self._scrambler).tobytes()
        body = packed[: _HEADER.size + self._room]
        if zlib.crc32(body).to_bytes(_CRC_BYTES) != packed[len(body) : len(body) + _CRC_BYTES]:
            return None
        crc, length, place = _HEADER.unpack_from(body)
        self._heard[crc, length][place] = body[_HEADER.size :]
        return int(place // self._room)

    def whole(self) -> tuple[bytes | None, int, int]:
        """The file of which the fewest frames are missing, if none is; and its frames that were heard, and all."""
        if not self._heard:
            return None, 0, 0
        (crc, length), parts = min(self._heard.items(), key=lambda each: self.count(each[0][1]) - len(each[1]))
        file = b"".join(parts[place] for place in sorted(parts))[:length]
        return file if len(file) == length and zlib.crc32(file) == crc else None, len(parts), self.count(length)
