import contextlib
import io

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

import otfs_link as ol
from tests.helpers import SIGMAS, agrees_with_rate, frames, quick_run, small_study

GRID = ol.Grid(100, 10, guard=9, subcarrier_spacing_hz=1e4)  # a sample is 1 us, a Doppler bin 1 kHz
CLEAN = "delay_samples,doppler_bins,gain_re,gain_im\n0,1.5,0.5,0\n3,-0.25,0,-0.1\n"
COLUMNS = {"delay_samples": [0, 3], "doppler_bins": [1.5, -0.25], "gain_re": [0.5, 0], "gain_im": [0, -0.1]}


@pytest.fixture
def read(tmp_path):
    def read(content, name="paths.csv", frame=0):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return ol.Channel(file=tmp_path / name).draw(None, GRID, frame)

    return read


def saved(suffix, **variables):
    file = io.BytesIO()
    np.savez(file, **variables) if suffix == "npz" else scipy.io.savemat(file, variables, oned_as="column")
    return file.getvalue()


def assert_is_clean(paths):
    np.testing.assert_allclose(
        [paths.gains, paths.delays, paths.dopplers], [[0.5, -0.1j], [0, 3], [1.5, -0.25]], atol=1e-6
    )
    assert paths.delays[1] == 3


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-32")),
        ("\ufeff" + CLEAN).encode("utf-16-be"),
        ("Kanäle, München\n\n" + CLEAN).encode("cp1252"),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", ",,\n,,,\n")),
        *(CLEAN.replace(",", mark) for mark in ("\t", ";", " , ", "  ", "|")),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.upper().replace("_", " "),
        CLEAN.replace("-", "\u2212").replace("1.5", '"1.5"').replace("0.5", "5E-01"),
        "# " + CLEAN,
        "# columns: delay_samples,doppler_bins,gain_re,gain_im\n" + CLEAN,
        CLEAN + "-1,0,0,0\nnan,NaN,nan,nan\n5,0,NaN,NaN\n-1,,,\n# the end",
        "Delay (µs),Doppler [Hz],gain_db,phase_deg,note\n0,1500,-6.0206,0,wall\n3,-250,-20,-90,car\n".encode("cp1252"),
        "gain_db,phase_rad,delay_ns,doppler_hz\n-6.0206,0,0,1500\n-20,-1.5707963,3000,-250\n",
        "delay_s,doppler_bins,gain_re,gain_im\n0,1.5,0.5,0\n2.9999999e-06,-0.25,0,-0.1\n",
    ],
)
def test_tables_as_people_save_them_give_the_same_channel(read, content):
    assert_is_clean(read(content))


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_array_files_hold_columns_or_one_channel_a_row(read, suffix):
    assert_is_clean(read(saved(suffix, **COLUMNS, other=np.ones((3, 3))), f"paths.{suffix}"))
    padded = {name: [[1, np.nan, np.nan], [*values, -1]] for name, values in COLUMNS.items()}
    assert_is_clean(read(saved(suffix, **padded), f"paths.{suffix}", frame=1))
    assert len(read(saved(suffix, **padded), f"paths.{suffix}", frame=2)) == 1


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            CLEAN.replace("delay_samples", "delay"),
            "line 1: the column 'delay' is ambiguous; use delay_samples or delay_s or delay_us or delay_ns",
        ),
        (CLEAN.replace("gain_im", "gain_i"), "use gain_re with gain_im or gain_db with phase_deg"),
        (CLEAN.replace("gain_im", "gain_im,delay_ns"), "given twice"),
        (CLEAN.replace("gain_im", "gain_im,frame_id"), "did you mean 'frame'"),
        (CLEAN.replace("1.5", "fast"), "line 2: doppler_bins is 'fast'"),
        (CLEAN.replace("1.5", "1,5"), "line 2 has 5 cells"),
        (CLEAN.replace("1.5", ""), "line 2: doppler_bins is empty"),
        (CLEAN.replace("1.5", '"1,500"'), "line 2: '1,500' is ambiguous"),
        ("delay_ns;doppler_hz;gain_re;gain_im\n1.200;0;0,5;0\n", "line 2: '1.200' is ambiguous"),
        (CLEAN.replace("\n3", "\n-3"), "line 3: delay_samples must be finite and not negative"),
        (CLEAN.replace("0.5", "inf"), "line 2: the gain must be finite"),
        (CLEAN.splitlines()[0], "no paths"),
        ("0,1.5,0.5,0\n", "no header"),
        (b"PK\x03\x04\0\0\0\0" + bytes(range(256)), "not a text file"),
        (CLEAN.encode("utf-16-le"), "save it as UTF-8"),
        (CLEAN + "0,0,1,0\n" * 10_000, "past the limit of 10000"),
    ],
    ids=lambda value: repr(value)[-30:],
)
def test_faults_name_their_cause_and_line(read, content, message):
    with pytest.raises(ol.StudyError, match=f"^file: .*paths.csv.*{message}"):
        read(content)


def test_oversized_files_are_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(65 << 20)
    with pytest.raises(ol.StudyError, match="larger than the limit of 64 MB"):
        ol.Channel(file=tmp_path / "huge.csv")


def test_frames_may_take_the_files_channels_in_turn_and_a_changed_file_is_a_changed_study(tmp_path):
    file, text = (
        tmp_path / "paths.csv",
        "frame,delay_samples,doppler_bins,gain_re,gain_im\n7,0,0,1,0\n9,-1,0,0,0\n8,1,0,1,0\n",
    )
    keys = {"channel": {"file": file, "order": "file"}, "snr_db": 30, "receiver": {"kind": "rake"}}
    file.write_text(text)
    with pytest.warns(ol.StudyWarning, match="only the first 2 of the file's 3 channels"):
        assert quick_run(small_study(**keys, stop=frames(2)), tmp_path / "out")[0]["frame_errors"] == 0
    file.write_text(text.replace(",", ";"), "utf-16")
    assert quick_run(small_study(**keys, stop=frames(9)), tmp_path / "out")[0]["frame_errors"] == 3
    file.write_text(text.replace("8,1", "8,2"))
    with pytest.raises(ol.StudyError, match=r"^channel\.file: is 'contents"):
        quick_run(small_study(**keys), tmp_path / "out")


def route(tmp_path, **keys):
    """A study of 50 channels, whose gains count from 1."""
    rows = (f"{frame},0,{frame + 1},0" for frame in range(50))
    (file := tmp_path / "route.csv").write_text("\n".join(["frame,delay_samples,gain_re,gain_im", *rows]))
    return small_study(channel={"file": file} | keys, snr_db=-20, receiver={"kind": "lmmse"})


def taken(study, numbers):
    return [round(paths.gains[0].real) - 1 for paths in ol.draw_frames(study, numbers, snr_db=0).channels]


def test_each_pass_takes_every_channel_once_in_an_order_that_the_seed_sets(tmp_path):
    study = route(tmp_path)
    order = taken(study, range(100))
    assert sorted(order[:50]) == sorted(order[50:]) == list(range(50))
    assert abs(np.corrcoef(order[:50], range(50))[0, 1]) < SIGMAS / 49**0.5
    assert taken(study, [71, 3, 49]) == [order[71], order[3], order[49]]
    assert taken(study.vary({"seed": 2}), range(50)) != order[:50]
    assert taken(route(tmp_path, order="file"), range(100)) == [*range(50)] * 2


def test_a_run_that_stops_early_samples_the_whole_route(tmp_path, recwarn):
    """The first fifth of the route is blocked."""
    rows = (f"{frame},0,{int(frame >= 200)},0" for frame in range(1000))
    (file := tmp_path / "route.csv").write_text("\n".join(["frame,delay_samples,gain_re,gain_im", *rows]))
    (point,) = quick_run(small_study(channel={"file": file}, snr_db=30, receiver={"kind": "ofdm"}, stop=frames(200)))
    assert agrees_with_rate(point["frame_errors"], 200, 0.2) and not recwarn


def test_only_a_file_has_an_order():
    with pytest.raises(ol.StudyError, match=r"^order: applies only to a file"):
        ol.Channel(profile="eva", order="file")


def damaged(content):
    edits = st.lists(
        st.tuples(
            st.integers(0, len(content)), st.binary(max_size=3) | st.sampled_from([b",", b'"', b"\n", b"e999", b"-"])
        ),
        max_size=4,
    )

    def apply(changes):
        data = bytearray(content)
        for at, new in changes:
            data[at : at + 1] = new
        return bytes(data)

    return edits.map(apply)


@pytest.mark.filterwarnings("ignore::otfs_link.StudyWarning")
@pytest.mark.parametrize("suffix", ["csv", "npz", "mat"])
@settings(max_examples=300)
@given(data=st.data())
def test_generated_files_give_a_channel_or_a_message(tmp_path, suffix, data):
    content = data.draw(st.binary() | damaged(CLEAN.encode() if suffix == "csv" else saved(suffix, **COLUMNS)))
    (file := tmp_path / f"paths.{suffix}").write_bytes(content)
    with contextlib.suppress(ol.StudyError):
        study = small_study(channel={"file": file})
        assert np.isfinite(study.channel.draw(None, study.frame.grid, 0).gains).all()
