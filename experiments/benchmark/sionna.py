"""Against Sionna: our whole link beside its decoder alone, decoder beside decoder, and chain beside chain."""

import functools
from collections.abc import Callable

import loky
import numpy as np

import otfs_link as ol
from experiments import benchmark_sionna_decoder, sionna_mimo, sionna_pusch
from experiments.benchmark.cases import CASES, DECODER_CASES
from experiments.benchmark.runner import ResidentMegabytes, coordinate, worker_pool
from experiments.benchmark.timer import decoder_seconds
from experiments.common import in_turns, pin_to_one_core, seconds, times_as_fast, turns
from otfs_link.link.scenario import Scenario

ROUNDS = 5
BATCH_BITS = 96 * 3840


@functools.cache
def _sionna_decoder(length: int, codewords: int) -> Callable[[], object]:
    from codes import sionna_blocks

    decode = sionna_blocks.xla(sionna_blocks.decoder(sionna_blocks.encoder(length // 2, length), 20))
    return functools.partial(decode, np.random.default_rng(0).standard_normal((codewords, length), np.float32))


def codeword_seconds(length: int, codewords: int | None = None) -> float:
    """By default in a large batch. Sionna never stops early, so its LLRs do not matter."""
    codewords = codewords or BATCH_BITS // length
    return float(np.median([seconds(_sionna_decoder(length, codewords)) for _ in range(5)])) / codewords


def decoders() -> str:
    lines = ["The decoder against Sionna's under XLA, both on one core, for a call"]
    for name, (length, codewords, ebn0_db) in DECODER_CASES.items():
        timers = (
            functools.partial(decoder_seconds, length, codewords, ebn0_db),
            functools.partial(codeword_seconds, length, codewords),
        )
        ours, each = in_turns(ROUNDS, *timers)
        theirs = each * codewords
        lines.append(f"  {name:32}{ours * 1e3:7.3f} ms, Sionna {theirs * 1e3:6.1f} ms: {theirs / ours:4.0f} times")
    return "\n".join(lines)


def main() -> None:
    with loky.ProcessPoolExecutor(1, initializer=pin_to_one_core) as one_core:
        print(f"\n{one_core.submit(decoders).result()}")
    cores = loky.cpu_count()
    print(f"\nThe whole link against Sionna's XLA decoder alone on its codewords, both on {cores} cores")
    with loky.ProcessPoolExecutor(1) as peer:
        peer.submit(codeword_seconds, 3840).result()  # loky replaces a process that grows after its first task
        for name, (keys, frames) in CASES.items():
            if (study := ol.Study(**keys)).code is None or study.receiver[0].kind == "outage" or study.transport:
                continue
            count = cores * frames
            codewords = Scenario(study, study.channel, study.seed).chain(study.receiver[0]).transmitter.codewords
            with worker_pool(study, cores) as pool:
                ours, theirs = turns(
                    ROUNDS,
                    lambda: coordinate(study, count, pool) / count,  # noqa: B023
                    lambda: peer.submit(codeword_seconds, study.code.length).result() * codewords,  # noqa: B023
                )
                memory = pool.submit(ResidentMegabytes()).result()
            medians = f"{np.median(ours) * 1e3:7.3f} ms a frame, Sionna {np.median(theirs) * 1e3:6.1f} ms:"
            print(f"  {name:32}{medians}{times_as_fast(ours, theirs)}; worker {memory:.0f} MB", flush=True)
    for part in benchmark_sionna_decoder.report, sionna_mimo.speed, sionna_pusch.speed:
        print(f"\n{part()}", flush=True)
