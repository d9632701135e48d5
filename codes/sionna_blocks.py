"""Sionna's own encoder, decoder and interleavers. No other module imports TensorFlow."""

import contextlib
import io
import os
from typing import Any

import numpy as np

from codes.ldpc import LdpcCode
from otfs_jit.memory import Array

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")  # no block here uses it, and it prints a notice

import tensorflow as tf
from sionna.phy.fec import interleaving, ldpc


def encoder(info_bits: int, length: int) -> Any:
    with contextlib.redirect_stdout(io.StringIO()):  # it prints a remark on rates above 948/1024
        return ldpc.LDPC5GEncoder(info_bits, length)


def decoder(for_encoder: Any, iterations: int, **options: bool) -> Any:
    unsent = for_encoder.n_ldpc - (for_encoder.k_ldpc - for_encoder.k) - for_encoder.n - 2 * for_encoder.z
    # Sionna crashes when asked to prune nothing.
    return ldpc.LDPC5GDecoder(for_encoder, num_iter=iterations, prune_pcm=unsent > 0, **options)


def xla(block: Any) -> Any:
    """A block compiled by XLA, taking and giving NumPy arrays."""
    compiled = tf.function(block, jit_compile=True)
    return lambda values: compiled(tf.constant(values, tf.float32)).numpy()


def interleavers(kind: str, parameter: int) -> tuple[Any, Any]:
    """An interleaver and its inverse, on flat arrays. `parameter` is the seed or the row depth."""
    if kind == "random":
        block = interleaving.RandomInterleaver(seed=parameter, precision="double")
    else:
        block = interleaving.RowColumnInterleaver(row_depth=parameter, precision="double")

    def on_arrays(apply: Any) -> Any:
        return lambda values: apply(tf.constant(values[None], tf.float64)).numpy()[0].astype(values.dtype)

    return on_arrays(block), on_arrays(interleaving.Deinterleaver(block))


def permutation(size: int, kind: str, parameter: int) -> Array:
    """Output i of the interleaver is input permutation[i]."""
    return interleavers(kind, parameter)[0](np.arange(size, dtype=np.int32))


def base_graph(info_bits: int, length: int) -> tuple[int, Array]:
    """The lifting size and the shifts of `LdpcCode`, read off the first check of each layer."""
    block = encoder(info_bits, length)
    z = block.z
    checks = block.pcm[::z].tocoo()
    shifts = np.full((checks.shape[0], checks.shape[1] // z), -1, np.int16)
    shifts[checks.row, checks.col // z] = checks.col % z
    return z, shifts


class FullWordDecoder:
    """Sionna's default belief propagation on the code's whole graph.

    `LDPC5GDecoder` runs the same iterations but withholds the punctured bits, which the parity check needs.
    """

    def __init__(self, code: LdpcCode, iterations: int) -> None:
        self._code = code
        pruned = decoder(encoder(code.info_bits, code.length), iterations)
        self._checks = pruned.pcm.tocsr()
        self._certain = float(pruned.llr_max)
        self._decode = xla(ldpc.LDPCBPDecoder(self._checks, hard_out=False, num_iter=iterations))

    def __call__(self, llrs: Array) -> tuple[Array, Array]:
        """LLRs (codewords, n) to the posteriors of the full words, and whether each passes its checks."""
        code = self._code
        word = np.zeros((len(llrs), self._checks.shape[1]), np.float32)
        word[:, code.info_bits : code.info_columns * code.lifting] = self._certain
        word[:, code.sent_positions] = llrs
        posteriors = -self._decode(-word)  # Sionna's LLRs are log P(1) / P(0)
        return posteriors, ~((self._checks @ (posteriors < 0).T.astype(np.float32)) % 2).any(axis=0)
