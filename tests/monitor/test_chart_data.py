"""What a page is given, from a recording through the real engine, against what was planted."""

import io
import json
import pickle
import threading
from urllib.parse import urlencode

import mne
import numpy as np
import pytest
from aiohttp import web
from aiohttp.test_utils import make_mocked_request

from dyadlink.html.heads import Head
from dyadlink.monitor.charts.extract import chart_schema, downsample_matrices, strongest_pairs
from dyadlink.monitor.charts.messages import FRAME, SCHEMA, UNCLEANED, TraceChunk
from dyadlink.monitor.charts.panel import Charts
from dyadlink.monitor.charts.playback import PlaybackCharts
from dyadlink.monitor.charts.session_history import SessionHistory
from dyadlink.monitor.playback import chart_messages
from dyadlink.recording.reader import find_recordings
from dyadlink.replaying.recordings import from_recordings
from dyadlink.signals import Block, Channel, Signal, channels_of
from dyadlink.site.monitor.raw_traces import RawTraces
from rig import charted
from rig.charted import ANN, BEN, CY, NAMES, SECONDS

THETA = 1
ALPHA = 2


@pytest.fixture(scope="module")
def messages(tmp_path_factory):
    source = from_recordings(find_recordings([charted.record(tmp_path_factory.mktemp("a"))]), None)
    first = (SCHEMA, chart_schema(source.analysis, source.layout))
    return [first, *chart_messages(source)]


def live(messages, deadline_s=SECONDS):
    history = SessionHistory()
    charts = Charts(history)
    for topic, payload in messages:
        if topic == FRAME and pickle.loads(payload).end_s > deadline_s:
            break
        history.handle(topic, payload)
        charts.handle(topic, payload)
    return charts


def ask(charts, view, link=None, **query):
    if link:
        query["link"] = ask(charts, "outline")["links"].index(list(link))
    (route,) = (route for route in charts.routes() if route.path == f"/api/charts/{view}")
    with pytest.raises(StopIteration) as done:  # it has nothing to wait for
        route.handler(make_mocked_request("GET", f"{route.path}?{urlencode(query)}")).send(None)
    return json.loads(done.value.value.body)


def numbers(values):
    return np.array(values, float)


def test_time_courses_show_the_coupling_the_turns_the_markers_and_the_gap(messages):
    charts = live(messages)
    courses = ask(charts, "courses", ("interbrain", ANN, BEN), seconds=0)
    times_s = numbers(courses["times_s"])
    assert [line["measure"] for line in courses["lines"]] == ["interbrain", "interbrain_partial"]
    excess = numbers(courses["lines"][0]["value"]) - numbers(courses["lines"][0]["chance"])
    assert excess[ALPHA, times_s > charted.COUPLED_S + 3].min() > 0.1
    assert np.nanmax(abs(excess[:, times_s < charted.COUPLED_S - 2])) < 0.07
    speech_times_s = numbers(courses["speech_times_s"])
    inside = (speech_times_s > 5) & (abs(speech_times_s % charted.TURN_S - 2.75) < 1.75)
    turns = speech_times_s[inside] // charted.TURN_S % 2
    assert (numbers(courses["speaking"])[:, inside] > 0.5).tolist() == [
        (turns == who).tolist() for who in (0, 1)
    ]
    assert courses["markers"] == [[10, charted.ODD_MARKER, "a"], [28, "block coupled", "a"]]

    with_cy = numbers(ask(charts, "courses", ("interbrain", BEN, CY))["lines"][0]["value"])
    assert np.isnan(with_cy[:, (times_s > 18.3) & (times_s < 25)]).all()
    assert np.isfinite(with_cy[:, (times_s > 4) & (times_s < 18) | (times_s > 29)]).all()


def test_a_plv_is_drawn_at_its_windows_middle_and_the_open_block_is_shaded(messages):
    courses = ask(live(messages, 40), "courses", ("interbrain", BEN, CY), seconds=30)
    times_s = numbers(courses["times_s"])
    alpha = numbers(courses["lines"][0]["value"])[ALPHA]
    # The first window that touches the gap has its middle 2 s before it.
    assert times_s[np.isnan(alpha)][0] == pytest.approx(charted.CY_GAP_S[0] - 2, abs=0.3)
    assert courses["blocks"] == [[charted.COUPLED_S, 40, 1]]


def test_the_mean_of_the_last_10_s_has_nothing_from_before_them(messages):
    # The coupling began 11 to 13 s before the mean was taken.
    found = ask(live(messages, 41), "pairs", ("interbrain", ANN, BEN), band=ALPHA, over="lately")
    start_s, end_s = found["span_s"]
    assert end_s - start_s == 10
    assert charted.COUPLED_S < start_s <= 31
    assert found["strongest"][0][2] > 0.9


def test_a_channel_that_is_left_out_is_a_hole_in_the_scalp_map():
    info = mne.create_info(mne.channels.make_standard_montage("biosemi64").ch_names, 128, "eeg")
    head = Head(channels_of(info.set_montage("biosemi64")))
    for missing in range(64):
        image = head.interpolate(np.where(np.arange(64) == missing, np.nan, 1))
        across, up = np.rint((head.xy.T + 1) / 2 * (len(image) - 1)).astype(int)
        assert np.flatnonzero(np.isnan(image[up, across])).tolist() == [missing]


@pytest.mark.parametrize("engine_stops_s", [0, 20])
@pytest.mark.parametrize(("sfreq", "line_hz"), [(250, 50), (2048, 60)])
def test_own_traces_show_the_mains_with_no_engine(messages, engine_stops_s, sfreq, line_hz):
    charts = live(messages, engine_stops_s)
    charts.handle("status", {"phase": "recording", "elapsed_s": 40})
    times_s = np.arange(28 * sfreq, 40 * sfreq) / sfreq
    microvolts = np.random.default_rng(0).normal(30_000, 10, (20, len(times_s)))
    microvolts[4 + 3] += 400 * np.sin(2 * np.pi * line_hz * times_s)
    raw = RawTraces(sfreq, {Signal("brain", BEN): list(range(4, 20))})
    for first in range(0, len(times_s), 7):
        raw.add(Block(microvolts, times_s)[first : first + 7])
        chunks = [TraceChunk(BEN, "uncleaned", one.index, one.data) for one in raw.drain()]
        charts.handle(UNCLEANED, chunks)

    found = ask(charts, "signals", brain=1)
    assert found["rms"][2:5] == pytest.approx([10, 400 / np.sqrt(2), 10], rel=0.1)
    spectrum = abs(np.fft.rfft(numbers(found["traces"])[3]))
    assert np.argmax(spectrum[1:]) + 1 == 5 * line_hz
    assert found["left_out"] == [None] * 16


def test_the_verdict_names_only_the_coupled_band_and_only_while_it_is_current(messages):
    pair = ("interbrain", ANN, BEN)
    assert ask(live(messages, 10), "verdict", pair)["interbrain"] == {
        "has_value": True,
        "has_chance": False,
        "above": [],
    }
    assert ask(live(messages, 27), "verdict", pair)["interbrain"]["above"] == []
    charts = live(messages)
    assert ask(charts, "verdict", pair)["interbrain"]["above"] == ["alpha"]
    assert ask(charts, "verdict", ("interbrain", ANN, CY))["interbrain"]["above"] == []

    # The site goes on, and its engine does not.
    charts.handle("status", {"phase": "recording", "elapsed_s": SECONDS + 8})
    assert ask(charts, "verdict", pair)["interbrain"]["has_value"] is False
    assert ask(charts, "pairs", pair) == ask(charts, "voices", pair) == {}
    assert ask(charts, "responses", brain=1) == {}
    assert np.isnan(numbers(ask(charts, "signals", brain=1)["traces"])).all()
    assert ask(charts, "courses", pair)["stop_s"] == SECONDS + 8


def test_the_planted_pair_is_the_strongest_link_and_more_so_lately(messages):
    charts = live(messages)
    planted = [charted.COUPLED_PAIR[0], NAMES.index(charted.COUPLED_PAIR[1])]
    lately, session = (
        ask(charts, "pairs", ("interbrain", ANN, BEN), band=ALPHA, over=over)
        for over in ("lately", "session")
    )
    assert lately["strongest"][0][:2] == session["strongest"][0][:2] == planted
    matrix = numbers(lately["matrix"])
    assert matrix[tuple(planted)] == np.nanmax(matrix) > 0.85
    assert 0.35 < numbers(session["matrix"])[tuple(planted)] < 0.6
    assert np.flatnonzero(np.isnan(matrix).any(axis=0)).tolist() == [NAMES.index(charted.MISSING)]


def test_a_voice_shows_at_its_channel_and_lag_and_in_the_listening_trf(messages):
    charts = live(messages)
    channel = NAMES.index(charted.FOLLOWS)
    links = ask(charts, "voices", ("interbrain", ANN, BEN), band=THETA, over="session")["links"]
    by_who = {(link["voice"], link["brain"]): link for link in links}
    assert by_who[BEN, ANN]["map"] is None
    follows = by_who[ANN, BEN]
    assert np.nanargmax(numbers(follows["channels"])) == channel
    image = numbers(follows["map"])
    up, across = np.unravel_index(np.nanargmax(image), image.shape)
    assert across > 0.85 * len(image)  # over the right ear
    assert abs(up / len(image) - 0.5) < 0.2
    lags_s = ask(charts, "outline")["lags_s"]
    assert lags_s[np.argmax(follows["lags"])] == pytest.approx(charted.LAG_S, abs=0.05)

    found = ask(charts, "responses", brain=1)
    assert (found["channel"], found["unit"]) == (channel, "µV")
    listening = found["trfs"]["listening"]
    speaking = found["trfs"]["speaking"]
    assert found["lags_s"][np.argmax(listening["weights"])] == pytest.approx(0.125, abs=0.02)
    assert listening["r"] > 0.8 > 0.3 > speaking["r"]
    assert np.corrcoef(found["observed"], found["predicted"])[0, 1] > 0.7


def test_traces_are_the_data_in_microvolts_and_a_dead_channel_shows_what_it_had(messages):
    charts = live(messages)
    (_, data) = list(charted.plant().values())[2]
    found = ask(charts, "signals", brain=1, channel=8)
    planted = 1e6 * data[8:, -5 * 128 :]
    shown = numbers(found["traces"]) * found["apart"]["µV"]
    assert abs(shown - planted + np.median(planted, axis=1, keepdims=True)).max() < 0.51
    assert found["left_out"] == [float(name == charted.MISSING) for name in NAMES]
    assert found["rms"][NAMES.index("Cz")] == pytest.approx(charted.NOISE_UV, rel=0.1)

    before = 1e6 * data[:, -10 * 128 :]
    before[0] = 30_000 + 100 * np.sqrt(2) * np.sin(2 * np.pi * 50 * np.arange(1280) / 128)
    charts.handle(UNCLEANED, [TraceChunk(BEN, "uncleaned", (SECONDS - 10) * 128, before)])
    found = ask(charts, "signals", brain=1)
    assert (found["rms"][0], found["unused"][:2]) == (100, [[[0, 640]], []])


def test_a_playback_shows_at_any_position_what_the_live_page_showed_then(messages):
    playback = PlaybackCharts(messages[0][1], 0, SECONDS, io.BytesIO())
    for message in messages[1:]:
        playback.handle(*message)
    pair = ("interbrain", ANN, BEN)
    for at_s in (40, 12, 13.5, 36):  # forth, back, playing on, and forth
        then = live(messages, at_s)
        for view in ("courses", "verdict", "pairs", "voices", "responses", "signals"):
            assert ask(playback, view, pair, at=at_s) == ask(then, view, pair), (view, at_s)


def test_a_playback_has_each_blocks_means_from_its_end_on(messages):
    playback = PlaybackCharts(messages[0][1], 0, SECONDS, io.BytesIO())
    for message in messages[1:]:
        playback.handle(*message)
    pair = ("interbrain", ANN, BEN)
    assert ask(playback, "blocks", pair, at=SECONDS - 1)["blocks"] == []
    (block,) = ask(playback, "blocks", pair)["blocks"]
    assert (block["name"], block["start_s"]) == ("coupled", charted.COUPLED_S)
    values, chances, _ = numbers(block["scores"]["interbrain"])
    assert values[ALPHA] - chances[ALPHA] > 0.1


@pytest.mark.parametrize("view", ["blocks", "signals"])
def test_a_page_that_reads_a_playbacks_spool_does_not_misplace_the_engines_write(messages, view):
    class Spool(io.BytesIO):
        page = None

        def write(self, frame):
            if self.page:  # it asks between the engine's seek and its write
                self.page.start()
                self.page.join(0.2)
            return super().write(frame)

    spool = Spool()
    playback = PlaybackCharts(messages[0][1], 0, SECONDS, spool)
    *earlier, last = messages[1:]
    for message in earlier:
        playback.handle(*message)
    spool.page = threading.Thread(target=ask, args=(playback, view), kwargs={"at": 12})
    playback.handle(*last)
    spool.page.join()
    assert spool.getvalue() == b"".join(payload for topic, payload in messages if topic == FRAME)


@pytest.mark.parametrize("query", [{"link": 99}, {"link": -1}, {"band": 4}, {"band": "x"}])
def test_what_the_session_does_not_have_is_refused(messages, query):
    (route,) = (route for route in live(messages, 1).routes() if route.path.endswith("pairs"))
    with pytest.raises(web.HTTPBadRequest):
        route.handler(make_mocked_request("GET", f"/?{urlencode(query)}")).send(None)


def test_a_large_matrix_is_averaged_but_its_strongest_link_is_a_single_pair():
    pairs = np.full((1, 306, 305), 0.2)
    pairs[0, 100, 304] = 0.8
    pairs[0, :3] = np.nan
    (cells,) = downsample_matrices(pairs)
    assert cells.shape == (102, 102)
    assert np.isnan(cells[0]).all()
    assert cells[33, 101] == pytest.approx(0.2 + 0.6 / 6)
    assert strongest_pairs(pairs)[0, 0].tolist() == [100, 304, 0.8]


def test_a_head_is_drawn_as_mne_lays_out_a_cap_and_a_helmet(data):
    cap = mne.create_info(mne.channels.make_standard_montage("biosemi64").ch_names, 128, "eeg")
    helmet = mne.io.read_info(data / "vendor/sample_audvis_trunc_raw_sss.fif", verbose="error")
    helmet = mne.pick_info(helmet, mne.pick_types(helmet, meg=True, exclude=[]))
    for info in (cap.set_montage("biosemi64"), helmet):
        layout = mne.channels.find_layout(info, exclude=[])
        names = [name.replace(" ", "") for name in layout.names]
        theirs = layout.pos[[names.index(name.replace(" ", "")) for name in info.ch_names]]
        ours = Head(channels_of(info)).xy
        assert np.hypot(*ours.T).max() < 1
        assert min(np.corrcoef(ours[:, at], theirs[:, at])[0, 1] for at in (0, 1)) > 0.97


@pytest.mark.parametrize("loc", [(), (0.0, 0.0, 0.0), (0.0, 0.0, 0.1), (np.nan,) * 3])
def test_channels_with_no_positions_or_all_at_one_stand_apart_in_a_ring(loc):
    head = Head(tuple(Channel(str(at), "eeg", "volts", loc) for at in range(4)))
    assert not head.has_positions
    assert len(np.unique(head.xy.round(2), axis=0)) == 4
