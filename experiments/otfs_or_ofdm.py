"""Maps the SNR that OTFS and OFDM need for FER 1e-2. It writes experiments/otfs-or-ofdm.csv and .png."""

import itertools
from typing import Any

import loky

from experiments.common import HERE, STORES, next_guess, paper_study, required_snr
from otfs_link.report.files import write_csv
from otfs_link.report.plot import COLOURS, MARKERS, new_figure, save

QAMS, RATES, SPEEDS_KMH = (16, 64), (0.5, 0.75, 0.9), (0, 120, 300, 500)
RECEIVERS = {
    "OTFS turbo Rake": {"kind": "turbo-rake", "iterations": 3},
    "OFDM single tap": {"kind": "ofdm"},
    "OTFS soft turbo": {"kind": "soft-turbo", "iterations": 5},
    "OFDM cancelling": {"kind": "ofdm", "iterations": 5},
}
KNOWLEDGE = "perfect", "estimated"


def measure(qam: int, rate: float, name: str) -> list[dict[str, Any]]:
    rows: list[dict[str, Any]] = []
    guess = {16: 13, 64: 18}[qam] + 20 * (rate - 0.5)
    for speed, csi in itertools.product(SPEEDS_KMH, KNOWLEDGE):
        study = paper_study({
            "frame": {"delay_bins": 512, "doppler_bins": 32, "guard": 40, "qam": qam},
            "channel": {"profile": "eva-9tap", "speed_kmh": speed, "carrier_hz": 4e9},
            "code.rate": rate,
            "stop": {"frame_errors": 40, "max_frames": 2000},
            "receiver": RECEIVERS[name] | {"csi": csi},
        })  # fmt: skip
        cell = {"qam": qam, "rate": rate, "receiver": name, "csi": csi, "speed_kmh": speed}
        store = STORES / "otfs-or-ofdm" / " ".join(map(str, cell.values()))
        rows.append(cell | required_snr(study, store, guess, 2))
        guess = next_guess(rows[-1])
    return rows


def draw(rows: list[dict[str, Any]]) -> None:
    figure = new_figure(10, 6.6)
    panels = figure.subplots(len(QAMS), len(RATES), sharex=True).ravel()
    for axes, (qam, rate) in zip(panels, itertools.product(QAMS, RATES), strict=True):
        for (name, colour, marker), csi in itertools.product(zip(RECEIVERS, COLOURS, MARKERS, strict=False), KNOWLEDGE):
            own = [
                r["snr_db"] for r in rows if (r["qam"], r["rate"], r["receiver"], r["csi"]) == (qam, rate, name, csi)
            ]
            style = (
                {"marker": marker, "markerfacecolor": "white"}
                if csi == "perfect"
                else {"linestyle": ":", "marker": "."}
            )
            axes.plot(SPEEDS_KMH, own, color=colour, label=f"{name}, {csi}", **style)
        axes.set_title(f"{qam}-QAM, rate {rate}", fontsize=10)
        axes.grid(alpha=0.4)
    figure.supylabel("$E_s/N_0$ for FER $10^{-2}$ (dB); a line ends where a floor begins", fontsize=10)
    for axes in panels[len(RATES) :]:
        axes.set_xlabel("Speed at 4 GHz (km/h)")
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False, fontsize=9
    )
    save(figure, HERE / "otfs-or-ofdm.png")


if __name__ == "__main__":
    with loky.ProcessPoolExecutor() as pool:
        parts = pool.map(measure, *zip(*itertools.product(QAMS, RATES, RECEIVERS), strict=True))
        table = [row for part in parts for row in part]
    write_csv(table, HERE / "otfs-or-ofdm.csv")
    draw(table)
