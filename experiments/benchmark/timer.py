"""Times what its input asks for, one JSON line at a time. It runs on this release and on the last."""

import functools
import json
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import otfs_link as ol
from codes import LLR_LIMIT, LLR_STEPS, tables
from codes.decoder import Decoder
from codes.encoder import Encoder
from otfs_jit import aligned, empty

_DECODED_BITS = 4_000_000


def frame_seconds(keys: dict[str, Any], frames: int) -> float:
    study = ol.Study(**keys, stop={"min_frames": frames, "max_frames": frames})
    return ol.run(study, workers=1, progress=False)[0]["seconds"] / frames


@functools.cache
def _decoding(length: int, codewords: int, ebn0_db: float) -> Callable[[], float]:
    code, rng, calls = (
        tables.ldpc_code(length // 2, length),
        np.random.default_rng(0),
        _DECODED_BITS // (length * codewords),
    )
    sent, mean = empty((calls * codewords * length,), np.int8), 2 * 10 ** (ebn0_db / 10)
    Encoder(code).encode(aligned(rng.integers(2, size=(calls * codewords, length // 2)), np.int8), sent)
    llrs = mean * (1 - 2 * sent) + np.sqrt(2 * mean) * rng.standard_normal(sent.size)
    batches = aligned(np.rint(llrs * LLR_STEPS).clip(-LLR_LIMIT, LLR_LIMIT).reshape(calls, -1), np.int8)
    decoder, info, output = (
        Decoder(code, 20),
        empty((codewords, length // 2), np.int8),
        empty(batches[0].shape, np.int8),
    )

    def timed() -> float:
        solved, start = np.zeros((calls, codewords), bool), time.perf_counter()
        for batch, own in zip(batches, solved, strict=True):
            decoder.decode(batch, own, info, output)
        return (time.perf_counter() - start) / calls

    return timed


def decoder_seconds(length: int, codewords: int, ebn0_db: float) -> float:
    return _decoding(length, codewords, ebn0_db)()


if __name__ == "__main__":
    for line in sys.stdin:
        name, *arguments = json.loads(line)
        print({"frames": frame_seconds, "decoder": decoder_seconds}[name](*arguments), flush=True)
