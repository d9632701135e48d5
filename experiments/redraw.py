"""Redraws the paper's eight result figures into experiments/figures. Arguments pick some by number."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

import otfs_link as ol
from experiments.common import HERE, STORES, TARGET_FER, paper_study
from otfs_link.report.files import write_csv
from otfs_link.report.plot import COLOURS, MARKERS, new_figure, save

FIGURES = HERE / "figures"
TARGET_BER = 1e-3


def study_figure(name: str, *, drawn: bool = True) -> None:
    study = ol.Study.load(FIGURES / f"{name}.toml")
    results = ol.run(study, STORES / name)
    results.to_csv(FIGURES / f"{name}.csv")
    if drawn:
        results.plot(FIGURES / f"{name}.png")
    comparison = results.compare(fer=TARGET_FER) if study.code else results.compare(ber=TARGET_BER)
    # Gains are left out across channels or decoders, where they would run to hundreds of lines.
    text = str(comparison) if drawn else str(comparison).partition("\n\n")[0]
    (FIGURES / f"{name}.txt").write_text(f"{text}\n")


def needs_against_relaxation(name: str) -> None:
    study, rows = ol.Study.load(FIGURES / "6-ber-against-relaxation.toml"), []
    for qam, snrs in (4, "10:2:18"), (16, [17, 19, 21, 23, 25, 28]), (64, study.snr_db):
        store = STORES / ("6-ber-against-relaxation" if qam == 64 else f"{name}-{qam}")
        results = ol.run(study.vary({"frame.qam": qam, "snr_db": snrs}), store)
        comparison = results.compare(ber=TARGET_BER)
        gains = {g["over"]: g for g in comparison.gains if g["receiver"] == "Rake, relaxation = 1.0"}
        for need in comparison.required:
            relaxation = need["receiver.relaxation"]
            own = [record for record in results if record["receiver.relaxation"] == relaxation]
            iterations = np.interp(need["snr_db"], [r["snr_db"] for r in own], [r["mean_iterations"] for r in own])
            loss = gains.get(f"Rake, relaxation = {relaxation}", {})
            numbers = {key: need[key] for key in ("snr_db", "snr_low_db", "snr_high_db")} | {
                "iterations": iterations,
                "gain_db": -loss.get("gain_db", np.nan),
                "gain_low_db": -loss.get("gain_high_db", np.nan),
                "gain_high_db": -loss.get("gain_low_db", np.nan),
            }
            rounded = {key: round(float(value), 2) for key, value in numbers.items()}
            rows.append({"qam": qam, "relaxation": relaxation, "frames": own[0]["frames"], **rounded})
    write_csv(rows, FIGURES / f"{name}.csv")
    figure = new_figure(9, 3.8)
    left, right = figure.subplots(1, 2)
    for qam, colour, marker in zip((4, 16, 64), COLOURS, MARKERS, strict=False):
        own_rows = {key: [row[key] for row in rows if row["qam"] == qam] for key in rows[0]}
        for axes, key in (left, "snr_db"), (right, "iterations"):
            axes.plot(own_rows["relaxation"], own_rows[key], color=colour, marker=marker, label=f"{qam}-QAM")
            axes.set(xlabel="Relaxation", xlim=(0.98, 1.52))
            axes.grid(True, alpha=0.4)
        left.fill_between(
            own_rows["relaxation"], own_rows["snr_low_db"], own_rows["snr_high_db"], color=colour, alpha=0.15
        )
    left.set_ylabel("$E_s/N_0$ for BER $10^{-3}$ (dB)")
    right.set_ylabel("Mean iterations at that SNR")
    right.legend()
    save(figure, FIGURES / f"{name}.png")


def _cost(qam: int, snr_db: float, paths_per_tap: int, receiver: dict[str, Any]) -> dict[str, Any]:
    frames = 2 if receiver["kind"] == "mpa" else 40
    changes = {"code": None, "snr_db": snr_db, "frame.qam": qam, "channel.paths_per_tap": paths_per_tap}
    study = paper_study(changes | {"receiver": receiver, "stop": {"min_frames": frames, "max_frames": frames}})
    ol.replay(
        study.vary({"frame.doppler_bins": 16, "channel.max_doppler_bins": 2}), 0, snr_db=snr_db
    )  # loads the kernels
    (record,) = ol.run(study, workers=1, progress=False)
    sizes = {"taps": 9, "paths": 9 * paths_per_tap, "max_delay_samples": 31, "max_doppler_bins": 16}
    formulas = ol.complexity(study.frame.grid, qam=qam, iterations=round(record["mean_iterations"]), **sizes)
    formulas["ofdm"] = formulas["rake_start"]  # the paper's single-tap equaliser
    return {
        "detector": receiver["kind"],
        "qam": qam,
        "paths": sizes["paths"],
        "snr_db": snr_db,
        "frames": frames,
        "iterations": record["mean_iterations"],
        "multiplications": round(formulas[receiver["kind"]]),
        "milliseconds": round(1e3 * record["seconds"] / frames, 1),
    }


def complexity(name: str) -> None:
    """Run it on an idle machine: it measures time."""
    sor = {"kind": "rake", "iterations": 50, "relaxation": 1.25, "start": "block-start"}
    receivers = sor, {"kind": "mpa"}, {"kind": "lmmse"}, {"kind": "ofdm"}
    rows = [
        _cost(qam, snr_db, paths_per_tap, receiver)
        for receiver in receivers
        for paths_per_tap in (1, 5)
        for qam, snr_db in ((4, 13), (16, 20), (64, 27))
    ]
    write_csv(rows, FIGURES / f"{name}.csv")
    figure = new_figure(9, 4.2)
    labels = "Complex multiplications, by the paper's formulas", "Measured time of a whole frame (ms)"
    for axes, key, label in zip(figure.subplots(1, 2), ("multiplications", "milliseconds"), labels, strict=True):
        for line in range(8):
            own = rows[3 * line : 3 * line + 3]
            style = {"color": COLOURS[line // 2], "marker": MARKERS[line // 2], "linestyle": "--" if line % 2 else "-"}
            legend = f"{own[0]['detector']}, P = {'5L' if line % 2 else 'L'}"
            axes.semilogy([f"{row['qam']}-QAM" for row in own], [row[key] for row in own], label=legend, **style)
        axes.set_ylabel(label)
        axes.grid(alpha=0.4)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    save(figure, FIGURES / f"{name}.png")


ALL: dict[str, Callable[[str], None]] = {
    "6-ber-against-relaxation": study_figure,
    "7-needs-against-relaxation": needs_against_relaxation,
    "9-ber-4qam": study_figure,
    "10-ber-16qam": study_figure,
    "11-fer-16qam": study_figure,
    "12-fer-64qam": study_figure,
    "13-codeword-lengths": study_figure,
    "14-complexity": complexity,
    **{f"other-readings-{qam}qam": functools.partial(study_figure, drawn=False) for qam in (4, 16, 64)},
}

if __name__ == "__main__":
    for figure_name, draw in ALL.items():
        if figure_name.startswith(tuple(sys.argv[1:]) or ""):
            print(figure_name, file=sys.stderr)
            draw(figure_name)
