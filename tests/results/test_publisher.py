"""What programs beside a site get by LSL and OSC. OSC goes only to sockets that are opened here."""

import contextlib
import socket
import uuid

import numpy as np
import pylsl
import pytest
from pythonosc.osc_message import OscMessage

from dyadlink.analysis_online.plan import make_plan
from dyadlink.analysis_online.summary.array_layout import ArrayLayout
from dyadlink.analysis_online.summary.scores import ScoreLabels, WindowScores
from dyadlink.analysis_online.trf.by_condition import Prediction, Speech
from dyadlink.config import Analysis
from dyadlink.config.results import SiteResults
from dyadlink.notices import Code, Notices
from dyadlink.results import lsl
from dyadlink.results.publisher import Publisher
from dyadlink.runtime.clock import now
from rig.waiting import wait_for
from rig.windows import layout_of, planted, planted_window

ODD = "<ä/b*>"
ANALYSIS = Analysis(measures="coherence")
LAYOUT = layout_of(["p1", "p2"], p1=["Cz", "Fz"], p2=["O1", "O2", "Oz"], **{ODD: ["T7"]})
PAIRS = [("p1", "p2"), ("p1", ODD), ("p2", ODD)]
PREDICTED = np.arange(48.0).reshape(3, 16)
SPEECH = Speech(
    speaking={"p1": np.arange(16) < 4, "p2": np.zeros(16, bool)},
    predictions={"p2": Prediction(PREDICTED, -PREDICTED, 0.25, np.zeros(3))},
)
WINDOW = planted_window(ANALYSIS, LAYOUT, 36_000.125, speech=SPEECH)


class Site:
    def __init__(self, **settings):
        self.name = uuid.uuid4().hex
        self.notices = Notices()
        plan = make_plan(ANALYSIS, LAYOUT)
        parts = ScoreLabels(ANALYSIS, LAYOUT, plan), ArrayLayout(ANALYSIS, LAYOUT, plan)
        outputs = SiteResults(**settings)
        self.publisher = Publisher(self.name, outputs, ANALYSIS, LAYOUT, *parts, self.notices)

    def publish(self, age_s=-1000.0):
        """By default from the future, so that no stall can make it stale."""
        self.publisher.update_session_start(now() - age_s - WINDOW.end_s)
        self.publisher.on_window(WindowScores.of(WINDOW, "p2 speaks"), WINDOW)

    def read(self, stream, age_s=-1000.0):
        """The stream's description, and the first samples that reach a new reader."""
        (found,) = pylsl.resolve_byprop("source_id", f"dyadlink:{self.name} {stream}", timeout=30)
        inlet = pylsl.StreamInlet(found)
        info = inlet.info(30)
        inlet.open_stream(30)
        wait_for(lambda: self.publish(age_s) or inlet.samples_available() >= 16, "samples")
        return info, *inlet.pull_chunk(0.0, 16, as_numpy=True)


@pytest.fixture(scope="module")
def site():
    site = Site(hybrid_harmony=True, rvalues="Coherence")
    with site.publisher:
        yield site


@contextlib.contextmanager
def listening():
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.bind(("127.0.0.1", 0))
        udp.settimeout(30)
        yield udp, f"127.0.0.1:{udp.getsockname()[1]}"


def one_window(udp):
    messages = {}
    while not any(where.startswith("/dyadlink/running_r/p2") for where in messages):
        message = OscMessage(udp.recv(65536))
        messages[message.address] = message.params
    return messages


def texts(element, name):
    child = element.child(name)
    while not child.empty():
        yield child.child_value()
        child = child.next_sibling(name)


@pytest.mark.parametrize(
    ("stream", "label"),
    [
        ("channels", "interbrain_partial p1 p2 alpha p2 Oz"),
        ("pairs", f"coherence p2 {ODD} beta O2 T7"),
        ("lags", "brain_audio p1 p2 theta 0.125"),
    ],
)
def test_every_detailed_value_is_under_its_own_label(site, stream, label):
    info, samples, _ = site.read(stream)
    time, age, *labels = info.get_channel_labels()
    assert (time, age, samples[0, 0]) == ("time", "age", 36_000.125)
    assert label in labels
    np.testing.assert_allclose(samples[0, 2:], [planted(label) for label in labels], 1e-6)


def test_the_summary_has_each_score_and_the_dialogue_unless_it_is_stale(site):
    info, samples, _ = site.read("synchrony")
    values = dict(zip(info.get_channel_labels(), samples[0], strict=True))
    for score in ("", " chance", " p", " left_out"):
        label = f"brain_audio p2 {ODD} delta{score}"
        assert values[label] == pytest.approx(planted(label))
    assert list(texts(info.desc().child("states"), "label"))[int(values["state"])] == "p2 speaks"
    assert (values["speaking p1"], values["running_r p2"]) == (0.25, 0.25)
    assert np.isnan(values["running_r p1"])

    _, (stale, *_), _ = site.read("synchrony", age_s=3.1)
    known = [label for label, value in zip(values, stale, strict=True) if not np.isnan(value)]
    assert [label for label in known if not label.endswith("left_out")] == ["time", "age"]
    assert stale[1] >= 3.1


def test_the_prediction_is_timestamped_sample_by_sample(site):
    info, samples, timestamps_s = site.read("prediction")
    by_label = dict(zip(info.get_channel_labels(), samples.T, strict=True))
    # A reader can have joined in the middle of a hop.
    places = np.rint((by_label["time"] - 36_000) * 128).astype(int)
    assert sorted(places) == list(range(16))
    np.testing.assert_array_equal(by_label["predicted p2 O2"], 16 + places)
    np.testing.assert_array_equal(by_label["observed p2 Oz"], -32 - places)
    assert np.isnan(by_label["predicted p1 Cz"]).all()
    np.testing.assert_allclose(np.diff(timestamps_s)[np.diff(places) == 1], 1 / 128, atol=1e-6)


def test_a_stream_too_large_for_labels_describes_its_arrays(monkeypatch):
    monkeypatch.setattr(lsl, "MAX_LABELS", 10)
    info, samples, _ = Site().read("pairs")
    array = info.desc().child("arrays").child("array").next_sibling("array")
    assert (array.child_value("source"), array.child_value("target")) == ("p1", ODD)
    bands, rows, columns = (
        list(texts(array, n)) for n in ("band", "source_channel", "target_channel")
    )
    matrix = samples[0, int(array.child_value("first")) :][:8].reshape(4, 2, 1)
    label = f"interbrain p1 {ODD} {bands[2]} {rows[1]} {columns[0]}"
    assert matrix[2, 1, 0] == pytest.approx(planted(label))


def test_rvalues_has_hybrid_harmonys_layout(site):
    info, samples, _ = site.read("RValues")
    assert (info.name(), info.type(), info.nominal_srate()) == ("RValues", "Markers", 0)
    mapping = info.desc().child("mappings").last_child()
    assert (mapping.child_value("from"), mapping.child_value("to")) == PAIRS[-1]
    expected = [planted("coherence", *pair, band) for pair in PAIRS for band in ANALYSIS.bands]
    np.testing.assert_allclose(samples[0], expected, 1e-6)


def test_osc_reaches_a_target_beside_a_dead_one_and_one_that_never_reads():
    with listening() as (udp, live), listening() as (dead, gone), listening() as (_, deaf):
        dead.connect(udp.getsockname())  # so that it refuses everyone else
        site = Site(osc=[gone, deaf, live])
        with site.publisher:
            site.publish(age_s=3.1)
            for _ in range(20):
                site.publish()
                messages = one_window(udp)
                assert messages["/dyadlink/window"][1] < 0
            (notice,) = wait_for(lambda: site.publish() or site.notices.drain(), "a notice")
    assert notice.code is Code.OSC_UNREACHABLE
    assert str(gone) in notice.text
    assert not site.notices.failed
    expected = [planted("interbrain", *pair, band) for pair in PAIRS for band in ANALYSIS.bands]
    assert messages["/Rvalues/me"] == pytest.approx(expected)
    label = f"interbrain p1 {ODD} alpha"
    assert messages["/dyadlink/interbrain/p1/<%C3%A4%2Fb%2A>/alpha"] == pytest.approx(
        [planted(label + score) for score in ("", " chance", " p", " left_out")]
    )
    assert messages["/dyadlink/state"] == [2]
