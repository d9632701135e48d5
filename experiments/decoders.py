"""The Eb/N0 that each decoder needs for a codeword error rate of 5e-2, with BPSK on AWGN and 20 iterations."""

import functools
from collections.abc import Callable

import numpy as np

from codes import LLR_LIMIT, LLR_STEPS, sionna_blocks, tables
from codes.decoder import Decoder
from codes.encoder import Encoder
from otfs_jit.memory import Array, aligned, empty

TARGET, CODEWORDS, BATCH, STEP_DB = 5e-2, 2000, 100, 0.1
CODES = {(336, 672): 1.5, (1920, 3840): 1.0, (3456, 3840): 3.8}  # and an Eb/N0 that is too low
OURS = {
    "min-star": {},
    "offset-min-sum": {"rule": "offset-min-sum"},
    "normalised-min-sum": {"rule": "normalised-min-sum"},
    "min-star in 8 bits": {"dtype": np.int8},
    "offset-min-sum in 8 bits": {"rule": "offset-min-sum", "dtype": np.int8},
}


def compiled(decoder: Decoder, info_bits: int, llrs: Array) -> Array:
    steps = aligned(np.rint(llrs * LLR_STEPS).clip(-LLR_LIMIT, LLR_LIMIT).ravel(), np.int8)
    info = empty((len(llrs), info_bits), np.int8)
    decoder.decode(steps, np.zeros(len(llrs), bool), info, empty(steps.shape, np.int8))
    return info


def error_rate(decode: Callable[[Array], Array], k: int, n: int, ebn0_db: float) -> float:
    rng, variance, errors = np.random.default_rng(0), n / (2 * k * 10 ** (ebn0_db / 10)), 0
    for _ in range(CODEWORDS // BATCH):
        info, sent = aligned(rng.integers(2, size=(BATCH, k)), np.int8), empty((BATCH, n), np.int8)
        Encoder(tables.ldpc_code(k, n)).encode(info, sent.reshape(-1))
        received = 1 - 2 * sent + np.sqrt(variance) * rng.standard_normal(sent.shape)
        errors += np.count_nonzero((decode(2 * received / variance) != info).any(axis=1))
    return errors / CODEWORDS


def required_ebn0(decode: Callable[[Array], Array], k: int, n: int, start_db: float) -> str:
    before = error_rate(decode, k, n, start_db)
    for ebn0_db in start_db + STEP_DB * np.arange(15):
        if (after := error_rate(decode, k, n, ebn0_db + STEP_DB)) <= TARGET:
            return f"{ebn0_db + STEP_DB * np.log(before / TARGET) / np.log(before / after):.2f} dB"
        before = after
    return "a floor"


if __name__ == "__main__":
    for (k, n), start_db in CODES.items():
        sionna = sionna_blocks.xla(sionna_blocks.decoder(sionna_blocks.encoder(k, n), 20))
        decoders = {"Sionna": lambda llrs, sionna=sionna: sionna(-llrs)}
        for name, options in OURS.items():
            decoders[name] = functools.partial(compiled, Decoder(tables.ldpc_code(k, n), 20, **options), k)
        for name, decode in decoders.items():
            print(f"({n}, {k}) {name:26}{required_ebn0(decode, k, n, start_db)}")
