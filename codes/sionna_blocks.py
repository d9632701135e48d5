"""Sionna's own encoder and decoder, of version 1 on TensorFlow or version 2 on PyTorch. Importing it imports them."""

import contextlib
import importlib
import io
import os
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from codes.array_code import ArrayCode
from codes.installed import sionna_problem
from codes.ldpc import LdpcCode
from otfs_jit import Array

if (_problem := sionna_problem()) is not None:
    raise ImportError(f'backend = "sionna" {_problem}', name="sionna")

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")  # No block here uses it, and it prints a notice.

from sionna.phy import config
from sionna.phy.fec import ldpc

# `sionna.__version__` cannot tell, since it is gone if the ray tracer was the last to write sionna/__init__.py.
ON_TORCH = not hasattr(type(config), "tf_rng")
framework: Any = importlib.import_module("torch" if ON_TORCH else "tensorflow")
ArrayBlock = Callable[[Any], Array]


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


def eager(block: Any) -> ArrayBlock:
    """Wrap a Sionna block as a function that takes and returns NumPy arrays."""
    if ON_TORCH:
        return framework.no_grad()(lambda values: block(tensor(values)).cpu().numpy())
    return lambda values: block(tensor(values)).numpy()


def xla(block: Any) -> ArrayBlock:
    """Wrap a block as `eager` does, and compile it by XLA if Sionna runs on TensorFlow."""
    return eager(block if ON_TORCH else framework.function(block, jit_compile=True))


def for_rows(block: Any, width: int) -> ArrayBlock:
    """Wrap a block as one graph for any number of rows of one `width`. Of several outputs, it returns the first."""

    def first(values: Any) -> Any:
        found = block(values)
        return found[0] if isinstance(found, tuple | list) else found

    if ON_TORCH:
        return eager(first)
    with contextlib.redirect_stdout(io.StringIO()):  # The turbo code prints its data type.
        return eager(framework.function(first).get_concrete_function(framework.TensorSpec([None, width])))


class SionnaLdpc(ArrayCode):
    """Sionna's encoder, and its default belief propagation on the code's whole graph.

    `LDPC5GDecoder` runs the same iterations but withholds the punctured bits, which the parity check needs.
    """

    def __init__(self, code: LdpcCode, iterations: int, batch: int) -> None:
        self.info_bits = code.info_bits
        self.length = code.length
        self._code = code
        self._batch = batch
        block = encoder(code.info_bits, code.length)
        pruned = decoder(block, iterations)
        self._checks = pruned.pcm.tocsr()
        self._certain = float(pruned.llr_max)
        self._encode = xla(block)
        self._decode = xla(ldpc.LDPCBPDecoder(self._checks, hard_out=False, num_iter=iterations))

    def _in_batches(self, block: ArrayBlock, rows: Array) -> Array:
        """Run a block on batches of one size, since XLA compiles again for each size. The last repeats some rows."""
        batches = np.resize(rows, (-(-len(rows) // self._batch), self._batch, rows.shape[1]))
        return np.concatenate([block(batch) for batch in batches])[: len(rows)]

    def _encoded(self, bits: Array) -> Array:
        return self._in_batches(self._encode, bits)

    def _decoded(self, llrs: Array) -> tuple[Array, Array, Array]:
        words = self._code.full_words(llrs, self._certain)[:, : self._checks.shape[1]]
        posteriors = -self._in_batches(self._decode, -words)  # Sionna's LLRs are log P(1) / P(0).
        syndromes = (self._checks @ (posteriors < 0).T.astype(np.float32)) % 2
        passed = ~syndromes.any(axis=0) & posteriors.all(axis=1)
        return self._code.decided_info(posteriors), posteriors[:, self._code.sent_positions], passed
