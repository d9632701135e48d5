"""Sionna's own encoder and decoder, of version 1 on TensorFlow or version 2 on PyTorch. Importing it imports them."""

import contextlib
import importlib
import io
import os
import warnings
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from codes import LLR_LIMIT, LLR_STEPS
from codes.installed import sionna_problem
from codes.ldpc import LdpcCode
from codes.ties import hard_bits
from otfs_jit import Array

if (_problem := sionna_problem()) is not None:
    raise ImportError(f'backend = "sionna" {_problem}', name="sionna")

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")  # no block here uses it, and it prints a notice

from sionna.phy import config
from sionna.phy.fec import ldpc

# Not by `sionna.__version__`, which is gone if the ray tracer was the last to write sionna/__init__.py.
ON_TORCH = not hasattr(type(config), "tf_rng")
framework: Any = importlib.import_module("torch" if ON_TORCH else "tensorflow")


def encoder(info_bits: int, length: int, **options: Any) -> Any:
    # It remarks on rates above 948/1024: version 1 prints, and version 2 warns.
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
        return ldpc.LDPC5GEncoder(info_bits, length, **options)


def decoder(for_encoder: Any, iterations: int, **options: bool) -> Any:
    unsent = for_encoder.n_ldpc - (for_encoder.k_ldpc - for_encoder.k) - for_encoder.n - 2 * for_encoder.z
    # Sionna 1 crashes when asked to prune nothing.
    return ldpc.LDPC5GDecoder(for_encoder, num_iter=iterations, prune_pcm=unsent > 0, **options)


def tensor(values: Any, dtype: DTypeLike = np.float32) -> Any:
    array = np.array(values, dtype)
    return framework.from_numpy(array) if ON_TORCH else framework.constant(array)


def eager(block: Any) -> Any:
    """Wrap a Sionna block as a function that takes and returns NumPy arrays."""
    if ON_TORCH:
        return framework.no_grad()(lambda values: block(tensor(values)).cpu().numpy())
    return lambda values: block(tensor(values)).numpy()


def xla(block: Any) -> Any:
    """Wrap a block as `eager` does, and compile it by XLA if Sionna runs on TensorFlow."""
    return eager(block if ON_TORCH else framework.function(block, jit_compile=True))


def for_rows(block: Any, width: int) -> Any:
    """Wrap a block as one graph for any number of rows of one `width`. Of several outputs, it returns the first."""

    def first(values: Any) -> Any:
        found = block(values)
        return found[0] if isinstance(found, tuple | list) else found

    if ON_TORCH:
        return eager(first)
    with contextlib.redirect_stdout(io.StringIO()):  # the turbo code prints its data type
        return eager(framework.function(first).get_concrete_function(framework.TensorSpec([None, width])))


def _batches(words: Array, size: int) -> list[Array]:
    """Split `words` into batches of one size, since XLA compiles again for each size. The last repeats some words."""
    return [np.resize(words[start : start + size], size) for start in range(0, words.size, size)]


class Encoder:
    """Sionna's encoder, called as the compiled one is."""

    def __init__(self, code: LdpcCode, batch: int) -> None:
        self._encode = xla(encoder(code.info_bits, code.length))
        self._batch = batch
        self._length = code.length

    def encode(self, info: Array, sent: Array) -> None:
        for words in _batches(np.arange(len(info)), self._batch):
            sent.reshape(-1, self._length)[words] = self._encode(info[words])


class Decoder:
    """Sionna's default belief propagation on the code's whole graph, called as the compiled decoder is.

    `LDPC5GDecoder` runs the same iterations but withholds the punctured bits, which the parity check needs.
    """

    def __init__(self, code: LdpcCode, iterations: int, batch: int) -> None:
        self._code = code
        self._batch = batch
        pruned = decoder(encoder(code.info_bits, code.length), iterations)
        self._checks = pruned.pcm.tocsr()
        self._certain = float(pruned.llr_max)
        self._decode = xla(ldpc.LDPCBPDecoder(self._checks, hard_out=False, num_iter=iterations))

    def new_messages(self, codewords: int) -> None:
        """Return nothing, since this decoder keeps no messages between calls."""

    def decode(self, llrs: Array, solved: Array, info: Array, output: Array, *, extrinsic: bool, **_: Any) -> None:
        code = self._code
        llrs = llrs.reshape(-1, code.length)
        output = output.reshape(-1, code.length)
        for words in _batches(np.flatnonzero(~solved), self._batch):
            posteriors, passed = self._posteriors(llrs[words] / LLR_STEPS)
            solved[words] = passed
            info[words] = hard_bits(posteriors[:, : code.info_bits], code.tie_break_bits[: code.info_bits])
            steps = posteriors[:, code.sent_positions] * LLR_STEPS
            if extrinsic:
                steps = np.where(passed[:, None], np.sign(steps) * LLR_LIMIT, steps - llrs[words])
            output[words] = np.sign(steps) * np.minimum(np.ceil(np.abs(steps)), LLR_LIMIT)

    def _posteriors(self, llrs: Array) -> tuple[Array, Array]:
        """Return the full words' posteriors for LLRs (codewords, n), and whether each word's syndrome is zero."""
        code = self._code
        word = np.zeros((len(llrs), self._checks.shape[1]), np.float32)
        word[:, code.info_bits : code.info_columns * code.lifting] = self._certain
        word[:, code.sent_positions] = llrs
        posteriors = -self._decode(-word)  # Sionna's LLRs are log P(1) / P(0)
        syndromes = (self._checks @ (posteriors < 0).T.astype(np.float32)) % 2
        return posteriors, ~syndromes.any(axis=0) & posteriors.all(axis=1)
