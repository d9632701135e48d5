"""`python -m experiments.benchmark.gpu [DEVICE]`: the link on a GPU, beside Sionna 2 under torch.compile there."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

import otfs_link as ol
from codes import tables
from codes.decoder import Decoder
from experiments.benchmark.cases import HEADLINE, PAPER, PUSCH
from otfs_jit import empty, running_on, to_device
from otfs_link.ops.devices import open_device

DEVICE = (sys.argv[1:] or ["cuda"])[0]
WHERE = open_device(DEVICE).where
SCALE = 1 if WHERE.type == "cuda" else 1 / 8192  # "torch" only shows that the script runs.
TRUE_CHANNEL = PUSCH | {"receiver": {"kind": "ofdm", "pilots": "dmrs"}}
COLD_START = f"""
import otfs_link as ol
ol.run(ol.Study(**{HEADLINE}, stop={{"max_frames": 1}}), device="{DEVICE}", progress=False)
"""


def rate(call: Callable[[], object], units: int) -> float:
    """Units a second: the median of five calls, after two that compile."""
    times = []
    for _ in range(7):
        start = time.perf_counter()
        call()
        open_device(DEVICE).synchronise()
        times.append(time.perf_counter() - start)
    return units / statistics.median(times[2:])


def link_rate(keys: dict[str, Any], frames: int) -> tuple[float, float]:
    """Frames a second by the wall clock of a whole `run`, after one that compiles; and the FER."""
    for count in max(int(frames * SCALE) // 16, 1), max(int(frames * SCALE), 1):
        study, start = ol.Study(**keys, stop={"min_frames": count, "max_frames": count}), time.perf_counter()
        (row,) = ol.run(study, device=DEVICE, progress=False)
    return count / (time.perf_counter() - start), row["fer"]


def decoder_gbit_s() -> float:
    """Of information bits, on LLRs of pure noise, so that all ten iterations run."""
    count, decoder = int(8192 * SCALE), Decoder(tables.ldpc_code(8448, 16896), 10, early_termination=False)
    with running_on(open_device(DEVICE)):
        llrs = to_device(np.random.default_rng(0).integers(-40, 41, (count, 16896), np.int8))
        outputs = empty((count, 8448), np.int8), empty(llrs.shape, np.int8)
        return rate(lambda: decoder.decode(llrs, np.zeros(count, bool), *outputs), count * 8448) / 1e9


def sionna_decoder_rates() -> tuple[float, float]:
    """The paper's frames of 96 codewords a second, by Sionna's decoder and by `SionnaDecoder` at an Eb/N0 of 2 dB."""
    from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

    encoder, frames, mean = LDPC5GEncoder(1920, 3840, device=str(WHERE)), max(int(64 * SCALE), 1), 2 * 10**0.2
    logits = (2 * mean) ** 0.5 * torch.randn(96 * frames, 3840, device=WHERE) - mean
    theirs = torch.compile(LDPC5GDecoder(encoder, num_iter=20, device=str(WHERE)), disable=SCALE < 1)
    ours = ol.SionnaDecoder(encoder, device=DEVICE)
    return rate(lambda: theirs(logits), frames), rate(lambda: ours(logits), frames)


def sionna_pusch_rate() -> float:
    """Slots a second through Sionna's transmitter, channel and receiver, which is told the true channel."""
    from sionna.phy import SPEED_OF_LIGHT, channel, nr
    from sionna.phy.channel.tr38901 import TDL

    config, slots = nr.PUSCHConfig(), max(int(1024 * SCALE), 1)
    config.carrier.n_size_grid = 25
    config.dmrs.additional_position, config.dmrs.num_cdm_groups_without_data = 1, 2
    config.tb.mcs_index, config.tb.mcs_table = 16, 1
    send = nr.PUSCHTransmitter(config)
    model = TDL("C300", 300e-9, 3e9, min_speed=100 / 3e9 * SPEED_OF_LIGHT, num_rx_ant=2, num_tx_ant=1)
    propagate = channel.OFDMChannel(model, send.resource_grid, return_channel=True)
    receive = nr.PUSCHReceiver(send, channel_estimator="perfect")
    noise = torch.tensor(10 ** (-PUSCH["snr_db"] / 10), device=WHERE)

    @torch.compile(disable=SCALE < 1)
    def errors() -> Any:
        sent, bits = send(slots)
        received, response = propagate(sent, noise)
        return (receive(received, noise, response) != bits).flatten(1).any(1)

    return rate(errors, slots)


@torch.no_grad()
def main() -> None:
    import sionna.phy

    sionna.phy.config.device = "cuda:0" if str(WHERE) == "cuda" else str(WHERE)
    print(torch.cuda.get_device_name(WHERE) if SCALE == 1 else "PyTorch's CPU", f"with Sionna {sionna.__version__}")
    start = time.perf_counter()
    subprocess.run([sys.executable, "-c", COLD_START], check=True)
    print(f"A new process counts its first frame after {time.perf_counter() - start:.0f} s", flush=True)
    cases = {
        "turbo Rake, 22 dB": (HEADLINE, 65536),
        "BICM-OFDM, 22 dB": (PAPER | {"snr_db": 22, "receiver": {"kind": "ofdm"}}, 65536),
        "soft turbo, 18 dB": (PAPER | {"snr_db": 18, "receiver": {"kind": "soft-turbo"}}, 16384),
        "PUSCH slot, true channel": (TRUE_CHANNEL, 524288),
    }
    ours = {name: link_rate(*case) for name, case in cases.items()}
    print(f"The decoder, (16896, 8448), 10 iterations: {decoder_gbit_s():.3g} Gbit/s", flush=True)
    torch.cuda.empty_cache()
    decoder, replacement = sionna_decoder_rates()
    print(f"SionnaDecoder: {replacement:.3g} frames/s, {replacement / decoder:.3g} times Sionna's decoder", flush=True)
    for name, (frames_s, fer) in ours.items():
        peer, theirs = ("chain", sionna_pusch_rate()) if "PUSCH" in name else ("decoder", decoder)
        own = f"{name:26}{frames_s:8.0f} frames/s, FER {fer:.2g}"
        print(f"{own}; Sionna's {peer} {theirs:.0f}: {frames_s / theirs:.3g} times", flush=True)


if __name__ == "__main__":
    main()
