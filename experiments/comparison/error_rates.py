"""Each waveform's Eb/N0 for a frame error rate, and its gain over OFDM in the same cell."""

import itertools
import math
from typing import Any

from matplotlib.figure import Figure

import otfs_link as ol
from otfs_link.report.files import Records
from otfs_link.report.plot import COLOURS, MARKERS, new_figure

BASELINE, TARGETS = "OFDM", (1e-2, 1e-1)
CELL = "transport.bits_per_sample", "antennas.receive", "receiver.csi", "channel.speed_kmh"
_GAIN = "gain_db", "gain_low_db", "gain_high_db"


def _gain(gains: dict[tuple[str, str], list[float]], own: str, baseline: str) -> list[float]:
    if (baseline, own) in gains:
        gain, low, high = gains[baseline, own]
        return [-gain, -high, -low]
    return gains.get((own, baseline), [0.0] * 3 if own == baseline else [math.nan] * 3)


def table(results: ol.Results) -> Records:
    rows, labels = [], [points[0].tally.curve.label for points in results._by_curve()]
    for target in TARGETS:
        found = results.compare(fer=target, axis="ebn0")
        gains = {(each["receiver"], each["over"]): [each[key] for key in _GAIN] for each in found.gains}
        for label, needs in zip(labels, found.required, strict=True):
            gain = _gain(gains, label, label.replace(needs["receiver"], BASELINE, 1))
            numbers = {key.replace("snr", "ebn0"): value for key, value in needs.items() if key.startswith("snr")}
            rounded = {key: round(value, 2) for key, value in (numbers | dict(zip(_GAIN, gain, strict=True))).items()}
            cell = {key: needs[key] for key in (*CELL, "receiver")}
            rows.append({"fer": target} | cell | rounded | {"note": needs["note"]})
    return rows


def draw(rows: Records) -> Figure:
    def values(key: str) -> list[Any]:
        return list(dict.fromkeys(row[key] for row in rows))

    efficiencies, columns = values(CELL[0]), list(itertools.product(values(CELL[1]), values(CELL[2])))
    figure, rivals = new_figure(2.5 * len(columns), 5.6), [name for name in values("receiver") if name != BASELINE]
    panels = figure.subplots(len(efficiencies), len(columns), sharex=True, sharey=True, squeeze=False)
    for (i, efficiency), (j, (antennas, csi)) in itertools.product(enumerate(efficiencies), enumerate(columns)):
        axes, keys = panels[i, j], dict(zip(("fer", *CELL), (TARGETS[0], efficiency, antennas, csi), strict=False))
        axes.axhline(0, color="black", linewidth=1, label=BASELINE)
        for k, name in enumerate(rivals):
            own = [row for row in rows if (keys | {"receiver": name}).items() <= row.items()]
            speeds = [row[CELL[3]] + 12 * (k - (len(rivals) - 1) / 2) for row in own]  # apart, to show each bar
            gain, low, high = ([row[key] for row in own] for key in _GAIN)
            axes.plot(speeds, gain, color=COLOURS[k], marker=MARKERS[k], markersize=4, linewidth=1.2, label=name)
            axes.vlines(speeds, low, high, color=COLOURS[k], linewidth=1)
        knowledge = "true channel" if csi == "perfect" else f"{csi} channel"
        axes.set_title(f"{efficiency:g} bit/s/Hz, 1 x {antennas}\n{knowledge}", fontsize=10)
        axes.set_xticks(values(CELL[3]))
        axes.grid(alpha=0.4)
    figure.supylabel(f"Gain over OFDM in $E_b/N_0$ at FER {TARGETS[0]:g} (dB)", fontsize=11)
    for axes in panels[-1]:
        axes.set_xlabel("Speed (km/h)")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False)
    return figure
