"""Path files as MATLAB, NumPy and ray tracers leave them."""

import contextlib
import io
import itertools
import struct
import zlib

import h5py
import numpy as np
import pytest
import scipy.io

import otfs_link as ol
from tests.helpers import gaussian

GRID = ol.Grid(100, 10, guard=30, subcarrier_spacing_hz=1e4)  # a sample is 1 us, a Doppler bin 1 kHz
GAINS = np.array([[0.8, 0.5j, -0.25], [-0.5 + 0.5j, 0.5, 0.125j]])
DELAYS, DOPPLERS = np.array([[0.0, 2, 5], [0, 1, 7]]), np.array([[1.5, -2, 0.25], [0.5, 1, -1]])
COLUMNS = {"delay_samples": DELAYS, "doppler_bins": DOPPLERS, "gain_re": GAINS.real, "gain_im": GAINS.imag}
AUTHORS = {"chan_coef": GAINS, "delay_taps": DELAYS, "Doppler_taps": DOPPLERS}
FLAT = {name: values.ravel() for name, values in COLUMNS.items()}
FIRST = {name: values[0] for name, values in COLUMNS.items()}
NAMES = itertools.count()


def cells(rows):
    found = np.empty(len(rows), object)
    found[:] = [None] * len(rows)
    for index, row in enumerate(rows):
        found[index] = row
    return found


def struct_array(columns):
    found = np.empty(len(next(iter(columns.values()))), [(name, object) for name in columns])
    for name, rows in columns.items():
        found[name] = cells(rows)
    return found


def write_hdf5(group, name, value):
    """As MATLAB's -v7.3 does: axes reversed, complex numbers as pairs, cells as references, structs as groups."""
    if isinstance(value, dict) or np.asarray(value).dtype.names:
        inner = group.create_group(name)
        for field in value if isinstance(value, dict) else value.dtype.names:
            written = write_hdf5(inner, field, value[field])
            if not isinstance(value, dict):
                written.attrs.pop("MATLAB_class", None)
        return inner
    if isinstance(value, str):
        text = group.create_dataset(name, data=np.frombuffer(value.encode("utf-16-le"), "<u2")[:, None])
        text.attrs["MATLAB_class"] = np.bytes_("char")
        return text
    value = np.atleast_2d(value).T
    if value.dtype == object:
        store = group.file.require_group("#refs#")
        references = [[write_hdf5(store, str(next(NAMES)), cell).ref] for cell in value.ravel()]
        cell = group.create_dataset(name, data=references, dtype=h5py.ref_dtype)
        cell.attrs["MATLAB_class"] = np.bytes_("cell")
        return cell
    if value.dtype.kind == "c":
        value = np.rec.fromarrays([value.real, value.imag], names=["real", "imag"])
    return group.create_dataset(name, data=value)


@pytest.fixture
def save(tmp_path):
    def save(kind, variables):
        file = tmp_path / f"paths.{'mat' if kind == 'v7.3' else kind}"
        if kind == "npz":
            np.savez(file, **variables)
        elif kind == "mat":
            scipy.io.savemat(file, variables, do_compression=True)
        elif kind == "csv":
            rows = zip(*([name, *np.ravel(values)] for name, values in variables.items()), strict=True)
            file.write_text("\n".join(",".join(map(str, row)) for row in rows))
        else:
            with h5py.File(file, "w", userblock_size=512) as opened:
                for name, value in variables.items():
                    write_hdf5(opened, name, value)
            file.write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + file.read_bytes()[128:])
        return file

    return save


def assert_holds(file, gains=GAINS, delays=DELAYS, dopplers=DOPPLERS, **keys):
    channel = ol.Channel(file=file, **keys)
    assert channel.listed_channels == len(gains)
    for frame, expected in enumerate(zip(gains, delays, dopplers, strict=True)):
        paths = channel.draw(None, GRID, frame)
        np.testing.assert_allclose([paths.gains, paths.delays, paths.dopplers], expected, atol=1e-12)


ARRAYS = ["npz", "mat", "v7.3"]
WORKSPACE = {"ifram": 100, "frame": 7, "frame_rate": 50.0, "doppler_bins": 16, "N_fram": 9, "G": np.eye(6)}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ARRAYS)
def test_matrices_under_every_name(save, kind):
    assert_holds(save(kind, COLUMNS))
    assert_holds(save(kind, AUTHORS | WORKSPACE))
    assert_holds(save(kind, {"gain": GAINS, "Delays_ns": DELAYS * 1e3, "dopplerHz": DOPPLERS * 1e3, "frame": [3, 4]}))
    assert_holds(
        save(kind, {"gain": GAINS, "delay_us": DELAYS[0], "max_doppler": 5}), GAINS, DELAYS[[0, 0]], 0 * DELAYS
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["mat", "v7.3"])
def test_structs_and_cells(save, kind):
    assert_holds(save(kind, {"results": {"seed": 1, "channel": AUTHORS}, "ifram": 3}))
    ragged = {name: [values[0], values[1, :2]] for name, values in AUTHORS.items()}
    assert_holds(save(kind, {name: cells(rows) for name, rows in ragged.items()}), *ragged.values())
    assert_holds(save(kind, {"channels": struct_array(ragged)}), *ragged.values())
    each = [{name: rows[frame] for name, rows in ragged.items()} for frame in range(2)]
    assert_holds(save(kind, {"channels": cells(each[:2])}), *ragged.values())
    assert_holds(save(kind, {"paths": struct_array(FIRST)}), GAINS[:1], DELAYS[:1], DOPPLERS[:1])
    with pytest.raises(ol.StudyError, match="both 'down' and 'up' hold paths"):
        ol.Channel(file=save(kind, {"down": AUTHORS, "up": AUTHORS}))
    with pytest.raises(ol.StudyError, match="same lengths"):
        ol.Channel(file=save(kind, {name: cells(rows) for name, rows in (ragged | {"chan_coef": GAINS}).items()}))


def channel_of(gains, delays):
    return {"gain": np.array(gains, complex), "delay_us": np.array(delays, float)}


def by_field(structs):
    return {name: [each[name] for each in structs] for name in structs[0]}


def as_cells(structs):
    return {name: cells(rows) for name, rows in by_field(structs).items()}


def as_array(structs):
    return struct_array(by_field(structs))


NESTINGS = {
    "gain{k}": as_cells,
    "a{k}": lambda each: dict(zip(("a", "tau"), map(np.multiply, as_cells(each).values(), (1, 1e-6)), strict=True)),
    "results.gain{k}": lambda each: {"results": as_cells(each)},
    "channels(k).gain": lambda each: {"channels": as_array(each)},
    "data{k}.gain": lambda each: {"data": cells([one if one["gain"].size else np.zeros((0, 0)) for one in each])},
    "results.channels{k}.gain": lambda each: {"results": {"seed": 3, "channels": cells(each)}},
    "a.b.c.channels(k).cir.gain": lambda each: {"a": {"b": {"c": {"channels": struct_array({"cir": each})}}}},
    "runs(i).channels{k}.gain": lambda each: {"runs": struct_array({"channels": [cells(each[:3]), cells(each[3:])]})},
    "channels{k}.paths(p).gain": lambda each: {"channels": cells([{"paths": struct_array(one)} for one in each])},
    "channels{k}(p).gain": lambda each: {"channels": cells([struct_array(one) for one in each])},
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["mat", "v7.3"])
@pytest.mark.parametrize("nesting", NESTINGS)
def test_each_cell_or_struct_is_a_channel_whatever_its_length(save, kind, nesting):
    for counts in [2, 3, 1, 2], [1, 1, 1, 1], [2, 0, 1, 4], [1, 0, 1, 1]:
        channels = [channel_of(0.1j * (1 + k + np.arange(n)), k + 2 * np.arange(n)) for k, n in enumerate(counts)]
        expected = by_field([each if each["gain"].size else channel_of([0], [0]) for each in channels])
        static = [0 * each for each in expected["delay_us"]]
        assert_holds(save(kind, NESTINGS[nesting](channels)), *expected.values(), static)


@pytest.mark.parametrize("kind", ["mat", "v7.3"])
def test_structs_of_one_path_each_are_not_summed_in_silence(save, doubts, kind):
    one = GAINS[:1], DELAYS[:1], DOPPLERS[:1]
    for variables in {"h": struct_array(FIRST)}, FIRST | {"gain_re": cells(FIRST["gain_re"])}:
        assert "3 cells or structs of one path each are read as one" in doubts({"file": save(kind, variables)})
        assert not doubts({"file": save(kind, variables), "frame_column": ""})
        assert_holds(save(kind, variables), *one, frame_column="")
    assert_holds(save(kind, {name: cells(values) for name, values in FIRST.items()}), *one, frame_column="")


@pytest.mark.parametrize("kind", ["mat", "v7.3"])
def test_what_a_struct_shares_among_its_channels_or_paths(save, kind):
    shared = {"results": {"delay_us": DELAYS[0], "channels": cells([{"gain": row} for row in GAINS])}}
    assert_holds(save(kind, shared), GAINS, DELAYS[[0, 0]], 0 * DELAYS)
    assert_holds(save(kind, shared | {"settings": {"gain_db": 3}}), GAINS, DELAYS[[0, 0]], 0 * DELAYS)
    links = [channel_of(GAINS[k, :2], [0, 1]) | {"frame": 0, "rx_antenna": k} for k in range(2)]
    found = ol.Channel(file=save(kind, {"links": as_array(links)})).draw(None, GRID, 0)
    np.testing.assert_allclose(found.gains[..., 0], GAINS[:, :2].T)
    fast = [channel_of(GAINS[k, :2], [0, 1]) | {"doppler_hz": 100.0 * k} for k in range(2)]
    with pytest.raises(ol.StudyError, match="same lengths"):
        ol.Channel(file=save(kind, {"links": as_array(fast)}))


def test_dopplers_outside_the_paths_are_not_left_out_in_silence(save, doubts):
    paths = channel_of(GAINS[0], DELAYS[0])
    assert "the channel is static" in doubts({"file": save("mat", {"paths": paths, "doppler_hz": [0, 90, -120]})})
    assert not doubts({"file": save("mat", {"paths": paths | {"doppler_hz": [0, 90, -120]}, "doppler_bins": 16})})


@pytest.mark.parametrize("kind", ["mat", "v7.3"])
def test_labels_beside_cells_need_one_entry_for_each_cell(save, kind):
    channels = [channel_of(gains, delays) for gains, delays in zip(GAINS, DELAYS, strict=True)]
    assert_holds(save(kind, {"data": cells(channels), "frame": [5, 4]}), GAINS[::-1], DELAYS[::-1], 0 * DELAYS)
    with pytest.raises(ol.StudyError, match="frame needs an entry for each of the 2 cells"):
        ol.Channel(file=save(kind, {"data": cells(channels), "frame": [0, 1, 2]}))


@pytest.mark.parametrize("kind", ["mat", "v7.3"])
def test_a_cell_that_is_not_understood_is_no_channel_without_signal(save, kind):
    first = channel_of(GAINS[0], DELAYS[0])
    with pytest.raises(ol.StudyError, match="must be such a struct, or empty"):
        ol.Channel(file=save(kind, {"data": cells([{"seed": 3}, first])}))
    second = {"gain_re": GAINS[1].real, "gain_im": GAINS[1].imag, "delay_us": DELAYS[1]}
    with pytest.raises(ol.StudyError, match="one of its structs has no gain_re"):
        ol.Channel(file=save(kind, {"data": cells([first, second])}))


@pytest.mark.parametrize("kind", ["mat", "v7.3"])
@pytest.mark.parametrize("texts", [["Süd", "Nord"], ["10", "9"]])
@pytest.mark.parametrize("form", ["vectors", "cells", "structs", "outside"])
def test_texts_tell_channels_apart_as_in_csv(save, kind, texts, form):
    snapshots = [texts[0]] * 3 + [texts[1]] * 3
    table = FLAT | {"snapshot": snapshots}
    variables = {
        "vectors": FLAT | {"snapshot": cells(snapshots)},
        "cells": {name: cells(values) for name, values in table.items()},
        "structs": {"rows": struct_array(table)},
        "outside": {"results": {"paths": FLAT, "snapshot": cells(snapshots)}},
    }
    file = save(kind, variables[form])
    with pytest.raises(ol.StudyError, match=r"would be summed; set channel.frame_column = 'snapshot'"):
        ol.Channel(file=file)
    order = [1, 0] if texts[0] == "10" else [0, 1]
    assert_holds(file, GAINS[order], DELAYS[order], DOPPLERS[order], frame_column="snapshot")
    same = ol.Channel(file=save("csv", table), frame_column="snapshot")
    assert ol.Channel(file=file, frame_column="snapshot")._meaning() == same._meaning()


@pytest.mark.parametrize("kind", ["mat", "v7.3"])
def test_letters_that_matlab_has_joined_tell_channels_apart(save, doubts, kind):
    file = save(kind, FLAT | {"snapshot": "zzzaaa"})
    assert_holds(file, frame_column="snapshot")
    with pytest.raises(ol.StudyError, match="would be summed"):
        ol.Channel(file=file)
    assert not doubts({"file": save(kind, FLAT | {"snapshot": "Street"})})


def test_hdf5_texts_flags_and_dates_tell_channels_apart(tmp_path, save):
    with h5py.File(tmp_path / "paths.h5", "w") as file:
        file.update(FLAT | {"snapshot": list("zzzaaa")})
    assert_holds(tmp_path / "paths.h5", frame_column="snapshot")
    for labels in np.arange(6) > 2, np.repeat(np.array(["2024-01-01", "2024-01-02"], "M8[D]"), 3):
        assert_holds(save("npz", FLAT | {"snapshot": labels}), frame_column="snapshot")


def test_labels_that_cannot_be_read_are_not_passed_over(save, doubts):
    file = save("mat", FLAT)
    plain = file.read_bytes()
    file.write_bytes(plain + matlab_object("snapshot", "categorical"))
    for unreadable in file, save("npz", FLAT | {"snapshot": cells("AAABBB")}):
        for keys in {}, {"frame_column": "snapshot"}:
            with pytest.raises(ol.StudyError, match=r"snapshot.*cannot be read; save it as numbers, by cellstr"):
                ol.Channel(file=unreadable, **keys)
        assert ol.Channel(file=unreadable, frame_column="").listed_channels == 1
    file.write_bytes(plain + matlab_object("ue", "string"))
    assert "'ue' may tell channels apart" in doubts({"file": file})


def matlab_object(name, kind):
    def element(code, content):
        return struct.pack("<II", code, len(content)) + content + bytes(-len(content) % 8)

    inner = io.BytesIO()
    scipy.io.savemat(inner, {"x": np.ones((6, 1), np.uint32)})
    texts = b"".join(element(1, text.encode()) for text in (name, "MCOS", kind))
    packed = zlib.compress(element(14, element(6, struct.pack("<II", 17, 0)) + texts + inner.getvalue()[128:]))
    return struct.pack("<II", 15, len(packed)) + packed


def test_matlab_strings_and_tables_are_ignored_unless_they_are_the_paths(save):
    file = save("mat", COLUMNS | {"note": "text"})
    file.write_bytes(file.read_bytes() + matlab_object("T", "table") + matlab_object("title", "string"))
    assert_holds(file)
    file.write_bytes(file.read_bytes()[:128] + matlab_object("T", "table"))
    with pytest.raises(ol.StudyError, match=r"holds 'T'; a MATLAB table cannot be read: .*writetable"):
        ol.Channel(file=file)


@pytest.mark.parametrize("spell", [str, lambda gain: f"{gain.real} {gain.imag:+e}i", lambda g: f"{g.real}+{g.imag}*i"])
def test_complex_gains_in_text(save, spell):
    gains = [spell(complex(gain)) for gain in GAINS.ravel()]
    assert_holds(save("csv", AUTHORS | {"chan_coef": gains, "frame": [0, 0, 0, 1, 1, 1]}))
    assert_holds(save("csv", {"gain": ["1", "-i"], "delay_us": [0, 1]}), [[1, -1j]], [[0, 1]], [[0, 0]])


def test_a_column_of_numbers_is_many_channels_but_in_matlab_one(save, doubts):
    gains = gaussian(np.random.default_rng(0), 200, 1)
    zeros = np.zeros((200, 1))
    flat = {"gain_re": gains.real, "gain_im": gains.imag, "delay_samples": zeros, "doppler_bins": zeros}
    assert_holds(save("npz", flat), gains, zeros, zeros)
    assert not doubts({"file": save("npz", flat)})
    assert "200 paths are read as one channel, but look like many" in doubts({"file": save("mat", flat)})
    one = {name: values[:, None] for name, values in FIRST.items()}
    assert_holds(save("mat", one), GAINS[:1], DELAYS[:1], DOPPLERS[:1])
    assert not doubts({"file": save("mat", one)})
    assert "3 channels of one path" in doubts({"file": save("npz", one)})


@pytest.mark.parametrize("form", ["shared", "sorted", "padded", "unsorted"])
@pytest.mark.parametrize("shape", [(4, 3), (5, 9), (50, 6)])
def test_channels_in_columns_give_a_warning_and_in_rows_none(save, doubts, form, shape):
    rng = np.random.default_rng(1)
    delays = np.array([rng.choice(np.arange(1.0, 30), shape[1], replace=False) for _ in range(shape[0])])
    if form == "unsorted":
        delays[:, 0] = 0
    elif form == "padded":
        delays[1::2, -1] = -1
    else:
        delays = np.sort(delays[[0] * shape[0]] if form == "shared" else delays)
    columns = {"gain": gaussian(rng, *shape) / np.sqrt(shape[1]), "delay_samples": delays}
    assert not doubts({"file": save("npz", columns)})
    assert "one in each column" in doubts({"file": save("npz", {name: each.T for name, each in columns.items()})})


@pytest.mark.parametrize("kind", ["csv", "npz"])
@pytest.mark.parametrize("labels", [[1, 1, 1, 2, 2, 2], [0.5, 0.5, 0.5, 0.75, 0.75, 0.75], [*"zzzaaa"]])
def test_the_channels_index_under_another_name(save, doubts, kind, labels):
    for name in "Snapshot", "realization_id", "frame_no":
        file = save(kind, FLAT | {name: labels})
        with pytest.raises(ol.StudyError, match=f"channel.frame_column = '{name}'"):
            ol.Channel(file=file)
        assert_holds(file, frame_column=name.lower())
        assert ol.Channel(file=file, frame_column="").listed_channels == 1
    for name in "ue", "Durchlauf":
        assert f"channel.frame_column = '{name}'" in doubts({"file": save(kind, FLAT | {name: labels})})
    harmless = {"cluster": labels, "path": range(6), "snapshot": [3] * 6, "frame_rate": [50] * 6, "x": DOPPLERS.ravel()}
    assert not doubts({"file": save(kind, FLAT | harmless)})
    with pytest.raises(ol.StudyError, match=r"^frame_column: .*no column is named 'run'; the file holds 'delay_sam"):
        ol.Channel(file=file, frame_column="run")


def test_the_name_of_the_index_is_no_part_of_the_stored_key(save):
    index = [0, 0, 0, 1, 1, 1]
    plain = ol.Channel(file=save("csv", FLAT | {"frame": index}))._meaning()
    assert ol.Channel(file=save("csv", FLAT | {"drop": index}), frame_column="drop")._meaning() == plain
    assert ol.Channel(file=save("npz", COLUMNS))._meaning() == plain
    assert ol.Channel(file=save("npz", FLAT))._meaning() != plain


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("0,1,1,0\n2,n/a,0.5,0", "line 3: doppler_bins is not a number"),
        (
            "0,1,1,0\nNaN,1,0.5,0\n3,0,nan,0",
            "line 3: delay_samples is not a number (NaN), so this path is dropped, and 1",
        ),
        ("0,0,nan,0\n1,1,1,0", "line 2: gain_re is not a number"),
        ("0,1,1,0\nnan,0,0,0\n4,1,nan,nan\n-1,nan,3,0\nnan,,,\n0,0,nan,0\n-1e9,0,0,0", ""),
    ],
)
def test_a_path_lost_to_a_nan_gives_its_line(tmp_path, doubts, rows, message):
    (file := tmp_path / "paths.csv").write_text(f"{','.join(COLUMNS)}\n{rows}")
    found = doubts({"file": file})
    assert message in found and bool(found) == bool(message)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({}, ""),
        (
            {"gain_db": [0, -3, 0], "phase_deg": [0, 40, 0], "delay_us": [0, 2, 0], "doppler_hz": [0, 9, 0]},
            "row of zeros",
        ),
        ({"gain_db": [1, 0.5, 0.1]}, "gain_db is in dB"),
        ({"gain_db": [0, 3, 6]}, "minus sign"),
        ({"phase_deg": [0, 3.1, -1.2]}, "phase_deg is in degrees"),
        ({"phase_deg": None, "phase_rad": [0, 170, -40]}, "phase_rad is in radians"),
        ({"delay_us": [0, 2e-6, 5e-6]}, "delay_us gives a longest delay of 0.005 ns"),
        ({"delay_us": None, "delay_ns": [0, 2, 5]}, "delay_ns gives a longest delay of 5 ns"),
        ({"delay_us": None, "delay_samples": [0, 2e-6, 5e-6]}, "delay_samples gives"),
        ({"doppler_hz": [0, 0.3, -1.2]}, "doppler_hz gives a highest Doppler of 1.2 Hz"),
        ({"doppler_hz": None, "doppler_bins": [0, 90, -120]}, "doppler_bins gives a highest Doppler of 1.2e+05 Hz"),
    ],
)
def test_columns_in_another_unit(save, doubts, changes, message):
    sound = {"delay_us": [0, 2, 5], "doppler_hz": [0, 90, -120], "gain_db": [0, -3, -6], "phase_deg": [0, 170, -40]}
    found = doubts({"file": save("csv", {name: values for name, values in (sound | changes).items() if values})})
    assert message in found and bool(found) == bool(message)


def test_sionnas_static_links_are_read(save):
    a = np.stack([GAINS, 2 * GAINS], axis=1).reshape(2, 1, 2, 1, 1, 3, 1)
    tau = (DELAYS * 1e-6).reshape(2, 1, 1, 3)
    assert_holds(save("npz", {"a": a[:, :, :1], "tau": tau}), dopplers=0 * DELAYS)
    assert_holds(save("npz", {"a": a[:, :, :1], "tau": tau, "doppler_hz": DOPPLERS.reshape(tau.shape) * 1e3}))
    second = ol.Channel(file=save("npz", {"a": a, "tau": tau})).draw(None, GRID, 1)
    np.testing.assert_allclose(second.gains, np.stack([GAINS[1], 2 * GAINS[1]], axis=1)[..., None])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ARRAYS)
def test_static_links_need_no_time_axis(save, kind):
    tau = DELAYS * 1e-6
    for a_shape, tau_shape in ((1, 1, 1, 1, 3), (1, 1, 3)), ((1, 1, 1, 1, 3), (3,)), ((1, 1, 3), (1, 1, 3)):
        file = save(kind, {"a": GAINS[0].reshape(a_shape), "tau": tau[0].reshape(tau_shape)})
        assert_holds(file, GAINS[:1], DELAYS[:1], 0 * DELAYS[:1])
    assert_holds(save(kind, {"a": GAINS.reshape(2, 1, 1, 1, 1, 3), "tau": tau[:, None, None]}), dopplers=0 * DELAYS)
    assert_holds(save(kind, {"a": GAINS, "tau": tau[0]}), GAINS, DELAYS[[0, 0]], 0 * DELAYS)
    a = gaussian(np.random.default_rng(0), 1, 2, 1, 3, 3)  # as many paths as transmit antennas
    for gains in a, np.array([a.real, a.imag]):
        for delays in tau[0].reshape(1, 1, 3), np.broadcast_to(tau[0], a.shape):
            paths = ol.Channel(file=save(kind, {"a": gains, "tau": delays})).draw(None, GRID, 0)
            np.testing.assert_allclose(paths.gains, a[0, :, 0].transpose(2, 0, 1))
            np.testing.assert_allclose(paths.delays, DELAYS[0])
    with pytest.raises(ValueError, match=r"if static, pass a\[\.\.\., None\]"):
        ol.ImpulseResponse(GAINS[0].reshape(1, 1, 1, 1, 3), tau[0])


@pytest.mark.parametrize(
    ("kind", "variables", "message"),
    [
        ("npz", {"a": np.ones((1, 1, 1, 1, 1, 3, 14)), "tau": np.ones((1, 1, 1, 3))}, "in time.*ol.ImpulseResponse"),
        ("npz", {"a": np.ones((1, 2, 1, 1, 1, 3, 1)), "tau": np.ones((1, 2, 1, 3))}, "not one link's"),
        ("npz", {"a": np.ones((1, 2, 1, 1, 3)), "tau": np.ones((1, 1, 4))}, "the axes of a.*are unclear"),
        ("npz", {"a": np.ones((2, 2, 3)), "tau": np.ones(3)}, "the axes of a.*are unclear"),
        ("csv", {"delay_ns": [0, 400], "power_db": [0, -3]}, "delays_ns = .* powers_db = "),
        ("mat", {"delays": [0, 400], "pdp": [0, -3]}, "delays_ns = .* powers_db = "),
        ("mat", {"h": GAINS, "lags": DELAYS}, "no column gives the delay; .*the file holds 'h', 'lags'"),
        ("csv", {"gain": [1, 0.5], "delay_ns": [0, 400]}, "'gain' is ambiguous"),
        ("csv", {"gain": [1, 0.5j], "delays": [0, 400]}, "'delays' is ambiguous"),
        *(("csv", {"gain": [1j], "delay_ns": [0], name: [3]}, f"'{name}' is ambiguous") for name in ("Dopler", "fd")),
        ("mat", {"gain": GAINS.T, "delay_us": DELAYS[0]}, "transpose any that have one in each column"),
        ("mat", COLUMNS | {"rx_antenna": [0.5, 1, 1.5, 2]}, r"rx_antenna has shape \(1, 4\).*rename"),
        ("npz", COLUMNS | {"doppler_bins": 16}, r"doppler_bins has shape \(\)"),
        ("npz", COLUMNS | {"gain_re": cells([[1], [1, 2]])}, "gain_re is a pickle, unsafe to load"),
    ],
)
def test_what_is_not_read_says_why(save, kind, variables, message):
    with pytest.raises(ol.StudyError, match=message):
        ol.Channel(file=save(kind, variables))


def test_other_formats_are_named(tmp_path):
    np.save(array := io.BytesIO(), GAINS)
    octave = b"# Created by Octave 8.4.0\n# name: gain_re\n# type: matrix\n# rows: 1\n# columns: 2\n 1 0.5\n"
    for name, content, message in [
        ("h.npy", array.getvalue(), r"a \.npy file of one array.*np\.savez"),
        ("h.mat", octave, "Octave's text format.*save -v7"),
        ("h.mat", b"1 2 3\n", "text, not a MATLAB file"),
        ("h.csv.gz", b"\x1f\x8b\x08\0", "compressed"),
        ("h.xls", b"\xd0\xcf\x11\xe0\xa1", "workbook; save it as CSV"),
        ("h.json", b'{"delay_ns": [0]}', "JSON"),
        ("h.pkl", b"\x80\x04\x95", "pickle"),
    ]:
        (tmp_path / name).write_bytes(content)
        with pytest.raises(ol.StudyError, match=message):
            ol.Channel(file=tmp_path / name)
    np.save(tmp_path / "records.npy", np.rec.fromarrays(list(FIRST.values()), names=list(FIRST)))
    assert_holds(tmp_path / "records.npy", GAINS[:1], DELAYS[:1], DOPPLERS[:1])


@pytest.mark.parametrize(("normalise", "powers"), [("mean", [2.4, 0.6, 0]), ("each", [1, 1, 0])])
def test_a_path_loss_is_taken_out(save, doubts, normalise, powers):
    file = save("npz", {"gain": 1e-5j * np.array([[1.2, 1.6], [0.8, 0.6], [0, 0]]), "delay_us": [0, 1]})
    assert "mean gain is -97.8 dB" in doubts({"file": file})
    assert not doubts({"file": file}, snr_db=[100, 120]) + doubts({"file": file, "normalise": normalise})
    found = [ol.Channel(file=file, normalise=normalise).draw(None, GRID, frame).gains for frame in range(3)]
    np.testing.assert_allclose(np.sum(np.abs(found) ** 2, axis=1), powers)
    assert found[0][1] / found[0][0] == pytest.approx(4 / 3)


@pytest.mark.parametrize("labels", ["12", "ab"])
def test_a_note_below_the_table_is_no_channel(tmp_path, labels):
    table = f"ue,delay_us,gain,tx_antenna\n{labels[0]},0,1j,dipole\n{labels[1]},\uff12,1,dipole\n"
    (file := tmp_path / "paths.csv").write_text(f"```csv\n{table}```\n", "utf-8")
    assert_holds(file, [[1j], [1]], [[0], [2]], [[0], [0]], frame_column="ue")
    file.write_text(f"{table}Exported on Monday\n", "utf-8")
    with pytest.raises(ol.StudyError, match="line 4"):
        ol.Channel(file=file, frame_column="ue")


def test_any_mix_of_variables_gives_a_channel_or_a_message(save, doubts):
    rng, read = np.random.default_rng(0), 0
    shapes = [
        (),
        (0,),
        (0, 3),
        (3, 0),
        (1,),
        (3,),
        (3, 1),
        (1, 3),
        (2, 3),
        (3, 2),
        (3, 3),
        (2, 1, 3),
        (2, 1, 2, 1, 1, 3, 1),
    ]
    groups = [("a", "tau"), ("gain", "delay_us"), ("gain_db", "phase_deg", "delay_taps"), tuple(COLUMNS)]

    def variable(name, shape):
        values = rng.choice([0, 1, 2, 0, 1, 2, 0.5, -1, np.nan], shape) * (1j if name == "gain" else 1)
        odd = [np.array("text"), cells([values, values]), {"x": values}, np.full(shape, np.inf)]
        return odd[rng.integers(4)] if rng.random() < 0.05 else values

    for _ in range(200):
        usual, kind = shapes[rng.integers(len(shapes))], rng.choice(ARRAYS[:2])
        names = [*groups[rng.integers(4)], *rng.choice(["frame", "rx_antenna", "doppler_hz", "ue"], rng.integers(3))]
        variables = {
            str(name): variable(name, usual if rng.random() < 0.8 else shapes[rng.integers(len(shapes))])
            for name in names
        }
        with contextlib.suppress(ol.StudyError):
            doubts({"file": save(kind, variables), "frame_column": "ue" if rng.random() < 0.1 else None})
            read += 1
    assert read > 20
