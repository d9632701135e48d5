"""Sionna's encoders and decoders as a study's code."""

import contextlib
import copy
import functools
import hashlib
import reprlib
from collections.abc import Callable
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, Field, PlainSerializer

from otfs_jit import Array
from otfs_link.base.checks import as_array
from otfs_link.base.settings import Whole
from otfs_link.phy.coding.own_code import Code
from otfs_link.phy.coding.settings import MAX_LENGTH

_USUAL_BITS = 1024  # A codeword has so many information bits if its encoder takes any number.
_MOST_DEPTH = 4  # Blocks within blocks are described down to this depth.
_NO_SETTINGS = {"_built", "_name", "training"}

Run = Callable[[Array], Array]


def _settings(value: Any, depth: int = 0) -> Any:
    """Return the attributes that decide a Sionna block's results, as plain values."""
    if value is None or isinstance(value, int | float | str | np.generic):
        return value
    if isinstance(value, list | tuple):
        return [_settings(each, depth) for each in value]
    if isinstance(value, dict):
        return [(str(key), _settings(value[key], depth)) for key in sorted(value, key=str) if key not in _NO_SETTINGS]
    if hasattr(value, "toarray"):  # It is a sparse parity-check matrix.
        return _settings(value.nonzero())
    if hasattr(type(value), "__array__"):
        with contextlib.suppress(ValueError):  # A tensor of some graph has no values.
            array = as_array("value", value)
            return array.shape, hashlib.sha256(array.tobytes()).hexdigest()
    if hasattr(value, "__qualname__"):
        return value.__qualname__
    is_block = callable(value) and hasattr(value, "__dict__") and depth < _MOST_DEPTH
    return type(value).__name__, _settings(vars(value), depth + 1) if is_block else None


def _described(block: Any) -> str:
    """Describe a block for the store, by its class and a hash of its settings."""
    return f"{type(block).__name__} with settings {hashlib.sha256(repr(_settings(block)).encode()).hexdigest()[:8]}"


def _checked_block(given: Any) -> Any:
    if isinstance(given, type) or not any(each.__module__.startswith("sionna.") for each in type(given).__mro__):
        raise ValueError(f"must be one of Sionna's blocks, such as Polar5GEncoder(k, n), not {reprlib.repr(given)}")
    return given


Block = Annotated[Any, AfterValidator(_checked_block), PlainSerializer(_described)]


@functools.lru_cache(maxsize=16)
def _runner(block: Any, settings: str, width: int, **changes: bool) -> Run:
    """Wrap a copy of the block for rows of one `width`. The `changes` leave the user's own block as it is."""
    from codes import sionna_blocks  # This imports TensorFlow or PyTorch.

    own = copy.deepcopy(block)
    vars(own).update(changes)
    return sionna_blocks.for_rows(own, width)


@functools.lru_cache(maxsize=16)
def _encoder_inverse(encode: Run, bits: int) -> Run:
    """Find the map from a linear code's words back to their bits, by Gauss-Jordan elimination over GF(2).

    It reads an information set. The lightest columns of the generator matrix are tried first, so that a systematic
    code's bits are read as they stand, and a word that is no codeword gets no further errors.
    """
    identity = np.eye(bits, dtype=bool)
    generator = encode(identity) > 0
    rows = np.hstack([generator, identity])
    information_set = np.full(bits, -1)
    for column in np.argsort(generator.sum(axis=0), kind="stable"):
        ones = np.flatnonzero(rows[:, column])
        if (free := ones[information_set[ones] < 0]).size:
            information_set[free[0]] = column
            rows[ones[ones != free[0]]] ^= rows[free[0]]
    if (information_set < 0).any():
        raise ValueError("the decoder returns codewords, but the encoder gives different bits the same codeword")
    inverse = rows[:, -bits:].astype(np.float32)
    return lambda words: words[:, information_set] @ inverse % 2


class SionnaCode(Code):
    """An `encoder` and a `decoder` of Sionna's: polar, turbo, convolutional, LDPC or any linear block code.

    The decoder may return the information bits or the whole codeword. Only LDPC decoders give posterior LLRs.
    Turbo and convolutional encoders take any number of `information_bits`: by default 1024, or what fits the frame.
    """

    encoder: Block
    decoder: Block
    information_bits: Annotated[Whole, Field(ge=1, le=MAX_LENGTH)] | None = None

    def __init__(self, encoder: Any, decoder: Any, information_bits: int | None = None, **keys: Any) -> None:
        if information_bits is not None:
            keys["information_bits"] = information_bits
        if not hasattr(decoder, "_return_infobits"):  # 5G's bit interleaver would give others runs of weak bits.
            keys.setdefault("interleaver", "random")
        super().__init__(**keys | {"encoder": encoder, "decoder": decoder})

    def _run(self, block: Any, rows: Array, **changes: bool) -> Array:
        return _runner(block, _described(block), rows.shape[1], **changes)(rows)

    def _stated_bits(self) -> int | None:
        # A turbo or convolutional encoder has no size until its first call, and prints a remark if it is asked.
        own = self.encoder.k if getattr(self.encoder, "_k", 0) is not None else None
        return self.information_bits or (own and int(own))

    def _sizes(self, capacity: int) -> tuple[int, int]:
        def length(bits: int) -> int:
            return self.encode(np.zeros((1, bits), np.int8)).shape[1]

        if bits := self._stated_bits():
            return length(bits), bits
        bits = _USUAL_BITS
        while (excess := length(bits) - capacity) > 0 and bits > 8:
            bits = max(bits - 8 * -(-excess * bits // (8 * length(bits))), 8)
        return length(bits), bits

    def encode(self, bits: Array) -> Array:
        return self._run(self.encoder, bits)

    def decode(self, llrs: Array) -> Array | tuple[Array, Array]:
        logits = -llrs  # Sionna's LLRs are log P(1) / P(0).
        soft = None
        if hasattr(self.decoder, "pcm"):  # It runs belief propagation.
            soft = self._run(self.decoder, logits, _return_infobits=False, _hard_out=False)
        if soft is None or hasattr(self.decoder, "_return_infobits"):  # 5G's codeword lacks its punctured bits.
            bits = self._run(self.decoder, logits, _return_infobits=True, _return_info_bits=True) > 0
        else:
            bits = soft > 0
        if (count := self._stated_bits()) and count < bits.shape[1] == llrs.shape[1]:
            bits = _encoder_inverse(_runner(self.encoder, _described(self.encoder), count), count)(bits)
        if soft is None:
            return bits
        # A posterior that is clipped at llr_max stands for its extrinsic part, lest that fall as the input rises.
        return bits, llrs * (np.abs(soft) >= float(self.decoder.llr_max)) * (soft * logits > 0) - soft
