import base64
import csv
import html.parser
import math
import tomllib
from xml.etree import ElementTree

import numpy
import pandas
import pytest
import scipy.io

import otfs_link as ol
from tests.helpers import quick_run, small_study

NAMES = ['=SUM(A1), "x"', r"_$\frac$ [/bold] [red]Zoë", "-1 + 日本\u3000\u200d"]
COLUMNS = (
    "receiver, snr_db, ebn0_db, frames, frame_errors, fer, fer_low, fer_high, "
    "codewords, codeword_errors, bits, bit_errors, ber, mean_iterations, seconds"
)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("results")
    receivers = [{"kind": kind, "name": name} for kind, name in zip(("rake", "ofdm", "outage"), NAMES, strict=True)]
    return folder, quick_run(
        small_study(snr_db=[0, 10, 60], receiver=receivers, sweep={"receiver.blend": [1.0]}), folder
    )


def test_a_figure_that_the_user_saves_has_no_type_3_fonts(tmp_path):
    figure = quick_run(small_study(snr_db=6, stop={"max_frames": 2})).plot()
    for name, truetype, type_3 in ("a.pdf", b"/FontFile2", b"/Type3"), ("a.eps", b"/FontType 42", b"/FontType 3"):
        figure.savefig(tmp_path / name)
        assert truetype in (written := (tmp_path / name).read_bytes()) and type_3 not in written


def test_the_table_has_its_columns_and_names_stay_text(run):
    folder, results = run
    with (folder / "results.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert ", ".join(rows[0]).startswith(COLUMNS)
    assert [row["receiver"] for row in rows[::3]] == [f"'{NAMES[0]}", NAMES[1], f"'{NAMES[2]}"]
    assert [float(row["fer"]) for row in rows] == [r["frame_errors"] / r["frames"] for r in results]
    assert all(name in str(results) for name in NAMES)


@pytest.mark.filterwarnings("ignore:Glyph")
def test_names_stay_text_in_the_plot(run):
    figure = run[1].plot(metric="fer")
    figure.draw_without_rendering()
    texts = (figure.legends or [figure.axes[0].get_legend()])[0].get_texts()
    ends = ", blend = 1.0 (1.69 bit/s/Hz)", " (1.73 bit/s/Hz)", " (1.69 bit/s/Hz)"
    assert [text.get_text() for text in texts] == [name + end for name, end in zip(NAMES, ends, strict=True)]
    assert figure.axes[0].lines[-1].get_linestyle() == "--"


@pytest.mark.parametrize(
    ("metric", "column", "suffix", "start"),
    [
        ("fer", "fer", "png", b"\x89PNG"),
        ("ber", "ber", "pdf", b"%PDF"),
        ("iterations", "mean_iterations", "svg", b"<?xml"),
        ("throughput", "throughput", "png", b"\x89PNG"),
    ],
)
def test_each_metric_is_drawn_against_eb_n0(run, tmp_path, metric, column, suffix, start):
    results = run[1]
    lines = results.plot(tmp_path / f"plot.{suffix}", metric=metric, axis="ebn0").axes[0].lines
    first = next(line for line in lines if line.get_linestyle() == "-")
    assert first.get_xydata()[:2].tolist() == [[record["ebn0_db"], record[column]] for record in results[:2]]
    assert (tmp_path / f"plot.{suffix}").read_bytes().startswith(start)


def test_pandas_and_matlab_take_the_results(run, tmp_path):
    results = run[1]
    results.to_mat(tmp_path / "results.mat")
    found, table = (scipy.io.loadmat(tmp_path / "results.mat", squeeze_me=True), pandas.DataFrame(results.records))
    assert found["receiver"].tolist() == table["receiver"].tolist()
    assert found["fer"].tolist() == table["fer"].tolist()
    assert found["receiver_blend"][0] == 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("metric", ["fer", "ber"])
def test_a_study_without_errors_still_plots(tmp_path, metric):
    figure = quick_run(small_study(snr_db=60, channel={"profile": "awgn"})).plot(tmp_path / "plot.png", metric=metric)
    assert figure.axes[0].get_yscale() == "log"


def test_a_pdf_has_the_width_of_a_column_and_no_type_3_font(run, tmp_path):
    run[1].plot(tmp_path / "plot.pdf")
    content = (tmp_path / "plot.pdf").read_bytes()
    assert b"/MediaBox [ 0 0 252 " in content and b"/Type3" not in content


def test_the_estimates_error_is_drawn_for_the_receivers_that_estimate(run):
    results = quick_run(small_study(receiver=[{"kind": "ofdm"}, {"kind": "ofdm", "name": "own", "csi": "estimated"}]))
    (line,) = results.plot(metric="channel_nmse_db").axes[0].lines
    assert line.get_color() == results.plot().axes[0].lines[1].get_color()
    assert line.get_ydata() == pytest.approx([10 * math.log10(record["nmse"]) for record in results[2:]])
    with pytest.raises(ol.StudyError, match="needs a receiver that estimates"):
        run[1].plot(metric="channel_nmse_db")


class Page(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.texts = set(), [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def test_the_report_stands_alone_and_its_study_runs_again(tmp_path):
    name = '<script>alert("1")</script> & <b>Zoë'
    with pytest.warns(ol.StudyWarning) as caught:
        study = small_study(
            snr_db=[5, 15, 30], channel={"profile": "etu", "speed_kmh": 300, "carrier_hz": 4},
            receiver=[{"kind": "rake", "name": name}, {"kind": "ofdm"}], sweep={"receiver.blend": [1.0]},
        )  # fmt: skip
    quick_run(study, tmp_path)
    results = ol.Results.load(tmp_path)
    results.report(tmp_path / "report.html", ber=0.05, title=name)
    page, gain = Page(tmp_path / "report.html"), results.compare(ber=0.05).gains[0]
    assert not page.tags & {"script", "b", "link"} and len(page.sources) == 2
    for source in page.sources:
        picture = base64.b64decode(source.removeprefix("data:image/svg+xml;base64,"), validate=True)
        assert name in "".join(ElementTree.fromstring(picture).itertext())
    shown = f"{name}, blend = 1.0", str(caught[0].message), f"{gain['gain_db']:+.2f}", numpy.__version__
    assert [text for text in shown if text not in page.texts] == []
    assert any("ETU profile" in text and "20 frame errors or 60 frames" in text for text in page.texts)
    with pytest.warns(ol.StudyWarning):
        assert ol.Study(**tomllib.loads(next(text for text in page.texts if "[frame]" in text))) == study
