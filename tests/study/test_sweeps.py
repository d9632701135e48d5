"""A sweep gives the counts of the studies that it stands for, each written out by hand."""

import contextlib
import csv
import json
import random
import re
import tomllib

import pytest
import scipy.io

import otfs_link as ol
from otfs_link.study.keys.spelling import as_cell, given_keys
from otfs_link.study.storage.curves import curves_of
from otfs_link.study.summary import summary
from tests.helpers import counts, frames, quick_run, small_study

LMMSE = {"kind": "lmmse"}
GRID = {"delay_bins": 32, "doppler_bins": 8, "guard": 5}
TWO = {"transmit": 2, "receive": 2}
ETU = {"profile": "etu", "max_doppler_bins": 1.5}
ECHO = {"gain": 0.5, "delay_samples": 2}
CODE = {"length": 200, "rate": 0.5}


def keys_of(study):
    """What decides the frames of each curve."""
    return [runnable.curve.meaning for runnable in curves_of(study)]


def receiver(**keys):
    return {"receiver": LMMSE | keys}


def labels(study):
    return [runnable.curve.label for runnable in curves_of(study)]


@pytest.mark.parametrize(
    ("base", "key", "values", "by_hand"),
    [
        ({"antennas": TWO}, "antennas.correlation.receive", [0.3, 0.9],
         lambda c: {"antennas": TWO | {"correlation": {"receive": c}}}),
        ({"antennas": TWO | {"correlation": 0.3}}, "antennas.correlation.receive", [0.3, 0.9],
         lambda c: {"antennas": TWO | {"correlation": {"transmit": 0.3, "receive": c}}}),
        ({"antennas": TWO}, "antennas.correlation", [0.5, {"transmit": 0.1}],
         lambda c: {"antennas": TWO | {"correlation": c}}),
        ({}, "antennas", [{"receive": 2}, TWO], lambda antennas: {"antennas": antennas}),
        (receiver(waveform="afdm"), "receiver.waveform.c1", [0.0, 0.01],
         lambda c1: receiver(waveform={"kind": "afdm", "c1": c1})),
        (receiver(waveform={"kind": "afdm", "c2": 0.1}), "receiver[0].waveform.span", ["frame", "block"],
         lambda span: receiver(waveform={"kind": "afdm", "c2": 0.1, "span": span})),
        (receiver(waveform={"kind": "afdm", "c1": 0.1, "span": "block"}), "receiver.waveform.kind", ["ocdm"],
         lambda _: receiver(waveform={"kind": "ocdm", "span": "block"})),
        ({}, "receiver.waveform", ["otsm", {"kind": "afdm", "c1": 0.01}], lambda each: receiver(waveform=each)),
        (receiver(kind="rake", relaxation=1.2, waveform="otsm"), "receiver.kind", ["lmmse", "soft-turbo"],
         lambda kind: receiver(kind=kind, waveform="otsm")),
        (receiver(waveform="ofdm", pilots="dmrs"), "receiver.dmrs_symbols", [[2], [1, 5]],
         lambda symbols: receiver(waveform="ofdm", pilots="dmrs", dmrs_symbols=symbols)),
        ({"channel": {"paths": [{"gain": 1}, ECHO]}}, "channel.paths[1].doppler_bins", [0.5, 2],
         lambda doppler: {"channel": {"paths": [{"gain": 1}, ECHO | {"doppler_bins": doppler}]}}),
        ({"channel": {"delays_ns": [0, 4200], "powers_db": [0, -1]}}, "channel.powers_db[1]", [-3, -9],
         lambda power: {"channel": {"delays_ns": [0, 4200], "powers_db": [0, power]}}),
        ({}, "channel", [{"profile": "awgn"}, ol.Channel(**ETU)], lambda channel: {"channel": channel}),
        ({}, "code", [None, CODE], lambda code: {"code": code}),
        ({"code": {"length": 200}}, "code.rate", [0.5, 0.75], lambda rate: {"code": CODE | {"rate": rate}}),
        ({"frame": GRID}, "transport.mcs", [4, 16], lambda mcs: {"frame": GRID, "transport": {"mcs": mcs}}),
        ({"frame": GRID}, "frame.qam", [4, 16], lambda qam: {"frame": GRID | {"qam": qam}}),
        ({"transport": {"rate": 0.5}}, "transport.redundancy_versions", [[0], [0, 3]],
         lambda versions: {"transport": {"rate": 0.5, "redundancy_versions": versions}}),
    ],
)  # fmt: skip
def test_any_key_is_swept(base, key, values, by_hand):
    study = small_study(**receiver() | base, sweep={key: values})
    assert keys_of(study) == [keys_of(small_study(**receiver() | by_hand(value)))[0] for value in values]
    assert len(set(labels(study))) == len(values)


def test_a_deep_sweep_from_a_file_runs_resumes_and_is_exported(tmp_path):
    (tmp_path / "study.toml").write_text("""
        snr_db = 8
        frame = { delay_bins = 32, doppler_bins = 8, guard = 5, qam = 4 }
        stop = { frame_errors = 20, max_frames = 20 }
        receiver = [{ kind = "lmmse", waveform = "afdm" }]
        [sweep]
        receiver.waveform.c1 = [0.0, 0.01]
        channel = [{ profile = "etu", max_doppler_bins = 1.5 }, { file = "paths.csv" }]
    """)
    (tmp_path / "paths.csv").write_text("delay_samples,doppler_bins,gain_re,gain_im\n2,0,1,0\n")
    study, out = ol.Study.load(tmp_path / "study.toml"), tmp_path / "out"
    (first,) = quick_run(study.vary({"sweep": {"receiver.waveform.c1": [0.01]}}), out)
    results = quick_run(study, out)
    by_hand = small_study(snr_db=8, stop=frames(20), **receiver(waveform={"kind": "afdm", "c1": 0.01}))
    assert results[2]["bit_errors"] == quick_run(by_hand)[0]["bit_errors"] != results[0]["bit_errors"]
    assert results[2]["seconds"] == first["seconds"]  # it was stored
    assert counts(ol.Results.load(out)) == counts(results)
    with (out / "results.csv").open() as file:
        assert tomllib.loads(f"cell = {next(csv.DictReader(file))['channel']}")["cell"] == ETU
    results.to_mat(out / "results.mat")
    assert scipy.io.loadmat(out / "results.mat")["receiver_waveform_c1"].ravel().tolist() == [0, 0, 0.01, 0.01]
    with pytest.raises(ol.StudyError, match=r"^frame\.qam: is 16"):
        quick_run(study.vary({"frame.qam": 16}), out)


@pytest.mark.parametrize(
    ("other", "sweep", "expected"),
    [
        ("outage", {"receiver.csi": ["estimated", "data-aided"]}, ["outage"]),
        ("outage", {"receiver.csi": ["estimated", "perfect"]}, ["outage, csi = perfect"]),
        ("rake", {"receiver.waveform": ["ofdm", "otfs", "afdm"]}, ["rake, waveform = otfs"]),
        ("rake", {"receiver.waveform": ["ofdm", "otsm", "afdm"]}, ["rake", "rake, waveform = otsm"]),
        ("rake", {"receiver.pilots": ["dmrs"], "seed": [1, 2]}, ["rake, seed = 1", "rake, seed = 2"]),
        ("outage", {"receiver.csi": ["estimated"], "receiver.waveform": ["otsm"]}, ["outage, waveform = otsm"]),
    ],
)
def test_a_value_that_a_receiver_cannot_take_leaves_it_as_it_is(other, sweep, expected):
    study = small_study(receiver=[{"kind": other}, LMMSE | {"waveform": "ofdm"}], sweep=sweep)
    assert [label for label in labels(study) if label.startswith(other)] == expected
    assert sum(label.startswith("lmmse") for label in labels(study)) == max(map(len, sweep.values()))
    picked = study.vary({"sweep": None} | {key: values[0] for key, values in sweep.items()})
    assert keys_of(picked)[0] in keys_of(study)


def test_curves_that_differ_only_in_their_stop_each_have_a_key_in_the_store():
    sweep = {"stop.max_frames": [500, 600], "receiver.csi": ["estimated", "perfect"]}
    study = small_study(receiver=[{"kind": "outage"}, LMMSE], sweep=sweep)
    limits = [curve for curve, *_ in curves_of(study) if curve.is_limit]
    assert [tuple(curve.swept.values()) for curve in limits] == [(500, "perfect"), (600, "perfect")]
    assert [curve.key.partition("-")[2] for curve in limits] == ["1", "2"]


def test_an_option_is_swept_for_the_waveforms_that_have_it():
    study = small_study(**receiver(), sweep={"receiver.waveform.c1": [0.0, 0.1], "receiver.waveform": ["otfs", "afdm"]})
    assert labels(study) == [
        "lmmse, waveform = otfs",
        "lmmse, waveform.c1 = 0.0, waveform = afdm",
        "lmmse, waveform.c1 = 0.1, waveform = afdm",
    ]


@pytest.mark.parametrize(
    ("sweep", "message"),
    [
        ({"receiver.csi": ["perfect", "guessed"]}, "receiver[0].csi: must be"),
        ({"receiver[1].csi": ["perfect", "estimated"]}, "receiver[1].csi: must be 'perfect'"),
        ({"receiver[0].waveform": ["otfs", "ofdm"]}, 'receiver[0].waveform: "rake" takes'),
        ({"receiver.relaxation": [1.0, 2.5]}, "receiver[0].relaxation: must be less than 2"),
        ({"receiver.waveform.c3": [0.1]}, "receiver[1].waveform.c3: unknown key; choose from span, c1, c2"),
        ({"receiver[0].waveform.c1": [0.1]}, "receiver[0].waveform.c1: unknown key; otfs has no options"),
        ({"receiver[0].kind": ["lmse"]}, "did you mean 'lmmse'"),
        ({"receiver[2].csi": ["perfect"]}, "the study has 2"),
        ({"antennas.correlation.recieve": [0.1]}, "antennas.correlation.recieve: unknown key; did you mean"),
        ({"transport.redundancy_versions[0]": [1]}, "transport.redundancy_versions: is not a list"),
        ({"frame.qam.bits": [1]}, "frame.qam: is not a table"),
        ({"antennas": [{"receive": 2}, {"receive": 2}]}, "each once"),
        ({"receiver": [LMMSE]}, "sweep.receiver: cannot be swept"),
    ],
)
def test_a_value_that_nothing_takes_is_refused(sweep, message):
    with pytest.raises(ol.StudyError, match=re.escape(message)):
        small_study(receiver=[{"kind": "rake"}, {"kind": "outage", "waveform": "afdm"}], sweep=sweep)


def test_a_waveform_of_the_users_is_swept_by_its_fields():
    class Turned(ol.Waveform):
        guard = "zero-rows"
        sign: int = 1

        def to_blocks(self, symbols):
            return self.sign * symbols

        from_blocks = to_blocks

    study = small_study(**receiver(waveform=Turned()), sweep={"receiver.waveform.sign": [1, -1]})
    assert [runnable.receiver.waveform.sign for runnable in curves_of(study)] == [1, -1]
    assert as_cell(Turned(sign=-1)) == '{ class = "Turned", sign = -1 }'


@pytest.mark.filterwarnings("ignore::otfs_link.StudyWarning")
def test_generated_sweeps_give_a_study_or_a_message():
    rng = random.Random(0)
    starts = "receiver", "receiver[0]", "receiver.waveform", "receiver.kind", "antennas.correlation", "channel", "seed"
    steps = "", "", ".kind", ".c1", ".receive", ".paths", ".paths[0].gain", "[0]", "[9]", ".csi", ".span", ".self"
    values = None, 0, 0.5, True, "afdm", "rake", "estimated", [], [1, 2], {}, {"kind": "afdm"}, 1j, ol.Waveform
    for _ in range(1000):
        sweep = {rng.choice(starts) + rng.choice(steps): rng.sample(values, 1) for _ in range(rng.randint(1, 2))}
        with contextlib.suppress(ol.StudyError):
            study = small_study(**receiver(waveform="afdm"), channel={"paths": [ECHO]}, sweep=sweep)
            assert json.dumps([given_keys(study), *(runnable.curve.swept for runnable in curves_of(study))])


class Counting(ol.Channel):
    """Refuses one combination, which is not at an end of either list."""

    a: int = 0
    b: int = 0

    def check(self, grid):
        CHECKED.append((self.a, self.b))
        if (self.a, self.b) == (1, 1):
            raise ol.StudyError("is hidden", "a")


CHECKED = []


def test_a_large_sweep_is_checked_on_its_edges_at_once_and_whole_before_it_runs():
    CHECKED.clear()
    sweep = {"channel.a": range(70), "channel.b": [*range(35, 70), *range(35)], "receiver.relaxation": [1.0]}
    study = small_study(channel=Counting(**ETU), sweep=sweep)
    assert sorted(CHECKED) == [(a, b) for a in range(70) for b in range(70) if {a, b} & {0, 69}]
    rows = dict(summary(study, curves_of(study, quick=True), quick=True))
    assert rows["points"].startswith("19600;") and rows["checked"].startswith("276 of 4900 combinations")
    with pytest.raises(ol.StudyError, match=r"channel\.a: is hidden"):
        quick_run(study)
