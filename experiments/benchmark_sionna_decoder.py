"""`SionnaDecoder` against Sionna's own decoder, tensor to tensor, at a block error rate near 0.1."""

from typing import Any

import loky
import numpy as np

import otfs_link as ol
from experiments.common import in_turns, seconds

# k, n and Eb/N0 in dB. Sionna's error rate is near 0.1 in the first three, and ours in the last.
CASES = (500, 1000, 1.45), (1920, 3840, 1.27), (6336, 8448, 2.42), (1920, 3840, 1.02)
BATCH_BITS = 1_000_000
ROUNDS = 5
ITERATIONS = 20


def _compare(k: int, n: int, ebn0_db: float) -> str:
    from codes import sionna_blocks

    rng, encoder = np.random.default_rng(0), sionna_blocks.encoder(k, n)
    compiled = ol.SionnaDecoder(encoder, num_iter=ITERATIONS, cn_schedule="layered")
    decoders: list[Any] = [compiled, sionna_blocks.decoder(encoder, ITERATIONS)]
    peer = "Sionna 2, not compiled," if sionna_blocks.ON_TORCH else "Sionna under XLA"
    if not sionna_blocks.ON_TORCH:
        decoders[1] = sionna_blocks.framework.function(decoders[1], jit_compile=True)
    bits, mean = rng.integers(2, size=(ROUNDS + 1, BATCH_BITS // n, k)), 4 * k / n * 10 ** (ebn0_db / 10)
    words = ol.LdpcCode(n, information_bits=k).encode(bits)
    logits = (mean * (2 * words - 1) + np.sqrt(2 * mean) * rng.standard_normal(words.shape)).astype(np.float32)
    batches = [sionna_blocks.tensor(batch) for batch in logits]
    found: tuple[list[Any], list[Any]] = [], []

    def timer(decode: Any, outputs: list[Any]) -> Any:
        return lambda: seconds(lambda: outputs.append(decode(batches[len(outputs)]).numpy()))

    ours, theirs = in_turns(ROUNDS, *map(timer, decoders, found))
    our_errors, their_errors = ((np.array(outputs) != bits).any(axis=-1).sum() for outputs in found)
    return (
        f"  ({n}, {k}) at {ebn0_db} dB: {ours * 1e3:.1f} ms, {peer} {theirs * 1e3:.0f} ms: {theirs / ours:.0f} times; "
        f"{our_errors} block errors against {their_errors}, in {bits[..., 0].size}"
    )


def report() -> str:
    """It imports Sionna, and so TensorFlow or PyTorch, into this process."""
    title = f"SionnaDecoder on batches of {BATCH_BITS} logits, {ITERATIONS} iterations, {loky.cpu_count()} cores"
    return "\n".join([title, *(_compare(*case) for case in CASES)])


if __name__ == "__main__":
    print(report())
