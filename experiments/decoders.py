"""The decoders' accuracy with BPSK on AWGN. Name `curves`, `published` or `floor` to run one part."""

import functools
import sys
from collections.abc import Callable, Sequence
from typing import get_args

import numpy as np

from codes import LLR_LIMIT, LLR_STEPS, tables
from codes.check_rules import CheckRule
from codes.decoder import Decoder
from codes.encoder import Encoder
from codes.ldpc import LayerOrder, LdpcCode
from otfs_jit import Array

Decode = Callable[[Array], Array]
TARGET, CODEWORDS, BATCH, STEP_DB = 5e-2, 2000, 100, 0.1
CODES = {(336, 672): 1.3, (1920, 3840): 0.8, (3456, 3840): 3.7}  # and an Eb/N0 that is too low
FLOORS = {(336, 672): (3.0, 2_000_000), (1920, 3840): (1.7, 500_000), (3456, 3840): (4.7, 500_000)}


def compiled(
    code: LdpcCode, iterations: int, rule: CheckRule, order: LayerOrder = "standard", early_termination: bool = True
) -> Decode:
    decoder = Decoder(code, iterations, rule, order, early_termination=early_termination)

    def decode(llrs: Array) -> Array:
        steps = np.rint(llrs * LLR_STEPS).clip(-LLR_LIMIT, LLR_LIMIT).astype(np.int8).ravel()
        info = np.empty((len(llrs), code.info_bits), np.int8)
        decoder.decode(steps, np.zeros(len(llrs), bool), info, np.empty_like(steps))
        return info

    return decode


def errors(decoders: Sequence[Decode], code: LdpcCode, ebn0_db: float, codewords: int) -> Array:
    """Each decoder's wrong codewords, on the same noise."""
    rng, encoder, counts = np.random.default_rng(0), Encoder(code), np.zeros(len(decoders), int)
    mean, sent = 4 * code.info_bits / code.length * 10 ** (float(ebn0_db) / 10), np.empty((BATCH, code.length), np.int8)
    for _ in range(codewords // BATCH):
        info = rng.integers(2, size=(BATCH, code.info_bits), dtype=np.int8)
        encoder.encode(info, sent.reshape(-1))
        llrs = np.float32(mean) * (1 - 2 * sent) + (2 * mean) ** 0.5 * rng.standard_normal(sent.shape, np.float32)
        counts += [np.count_nonzero((decode(llrs) != info).any(axis=1)) for decode in decoders]
    return counts


def required_ebn0(decode: Decode, code: LdpcCode, start_db: float) -> float:
    before = errors([decode], code, start_db, CODEWORDS)[0] / CODEWORDS
    while (after := errors([decode], code, start_db + STEP_DB, CODEWORDS)[0] / CODEWORDS) > TARGET:
        before, start_db = after, start_db + STEP_DB
    return float(start_db + STEP_DB * np.log(before / TARGET) / np.log(before / after))


def curves() -> None:
    from codes import sionna_blocks

    print(f"Eb/N0 for a codeword error rate of {TARGET}, 20 iterations")
    for (k, n), start_db in CODES.items():
        code, sionna = tables.ldpc_code(k, n), sionna_blocks.xla(sionna_blocks.decoder(sionna_blocks.encoder(k, n), 20))
        decoders = {"Sionna": functools.partial(lambda decode, llrs: decode(-llrs), sionna)}
        decoders |= {rule: compiled(code, 20, rule) for rule in get_args(CheckRule)}
        decoders["min-star, never giving up"] = compiled(code, 20, "min-star", early_termination=False)
        decoders["min-star, least-punctured"] = compiled(code, 20, "min-star", "least-punctured")
        for name, decode in decoders.items():
            print(f"  ({n}, {k}) {name:28}{required_ebn0(decode, code, start_db):.2f} dB", flush=True)


def published() -> None:
    code, codewords = tables.ldpc_code(512, 1024), 40_000
    rules: tuple[CheckRule, ...] = "min-star", "sum-product"
    decoders = {f"{rule}, {order}": compiled(code, 10, rule, order) for rule in rules for order in get_args(LayerOrder)}
    print(f"Codeword error rates of (1024, 512) at 1.5 and 2 dB, 10 iterations, {codewords} codewords")
    counts = [errors(list(decoders.values()), code, ebn0_db, codewords) for ebn0_db in (1.5, 2.0)]
    for name, low, high in zip(decoders, *counts, strict=True):
        print(f"  {name:44}{low / codewords:.2e}  {high / codewords:.2e}", flush=True)


def floor() -> None:
    print("Wrong codewords with min-star (8-bit messages) and offset min-sum (16 bits), 20 iterations")
    for (k, n), (ebn0_db, codewords) in FLOORS.items():
        code = tables.ldpc_code(k, n)
        counts = errors(
            [compiled(code, 20, "min-star"), compiled(code, 20, "offset-min-sum")], code, ebn0_db, codewords
        )
        print(f"  ({n}, {k}) at {ebn0_db} dB: {counts[0]} and {counts[1]} of {codewords}", flush=True)


if __name__ == "__main__":
    for part in curves, published, floor:
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
