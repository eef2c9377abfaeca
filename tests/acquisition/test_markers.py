import os
import re
import socket
from concurrent.futures import ThreadPoolExecutor

import psutil
import pylsl
import pytest

from dyadlink.acquisition.marker_inlet import MarkerInlet
from dyadlink.acquisition.markers import MarkerSources
from dyadlink.acquisition.outlets import MarkerOutlet
from dyadlink.notices import Code, Notices, Severity
from dyadlink.sync.session_clock import RunInterval, SessionClock
from rig.notices import History, only, select
from rig.waiting import wait_for


def sender(name, channel_format="string", stream_type="Markers", sfreq=0):
    return pylsl.StreamOutlet(pylsl.StreamInfo(name, stream_type, 1, sfreq, channel_format, name))


@pytest.fixture
def taken():
    return []


def sources(taken, names=None, notices=None):
    return MarkerSources("a", names, taken.append, SessionClock(True), notices or Notices())


def test_text_numbers_and_odd_bytes_come_with_their_own_time_and_ours_are_left_out(taken):
    words = sender("words", sfreq=10_000)
    codes = sender("codes", "int32")
    others = MarkerOutlet("a markers"), sender("eeg", "float32", "EEG", 100)
    notices = Notices()
    with sources(taken, notices=notices) as markers:
        wait_for(lambda: markers.ready, "the streams")
        others[0].push("ours", 1.0)
        others[1].push_sample([1.0])
        base_s = pylsl.local_clock() - 55
        for timestamp_s, text in [(50.0, "<b>é</b>"), (51.0, b"caf\xe9"), (52.0, "x" * 5000)]:
            words.push_sample([text], base_s + timestamp_s)
        wait_for(lambda: len(taken) == 3, "three markers")
        codes.push_sample([32771], base_s + 53)
        wait_for(lambda: len(taken) == 4, "the fourth")
    assert [marker.text for marker in taken] == ["<b>é</b>", "café", "x" * 4096, "32771"]
    assert not any(marker.is_guessed for marker in taken)
    assert [marker.time_s - base_s for marker in taken] == pytest.approx(
        [50, 51, 52, 53], abs=0.002
    )
    assert "4096" in only(notices.drain(), Code.MARKER_TOO_LONG, subject="words").message


def test_streams_of_other_types_are_taken_or_named_and_sampled_codes_come_once(taken):
    unity = sender("Unity", stream_type="LSL_Marker_Strings")
    sampled = sender("sampled", "int32", "Triggers", 100)
    gaze = pylsl.StreamOutlet(pylsl.StreamInfo("eyes", "Gaze", 2, 0, "float32", "eyes"))
    notices = Notices()
    told = History(notices)
    with sources(taken, notices=notices):
        wait_for(lambda: unity.have_consumers() and sampled.have_consumers(), "the inlets")
        wait_for(lambda: unity.push_sample(["0"]) or taken, "Unity's marker")
        wait_for(lambda: select(told(), Code.MARKER_STREAM_IGNORED, subject="eyes"), "the note")
        assert not gaze.have_consumers()
    assert {(marker.source, marker.text) for marker in taken} == {("Unity", "0")}
    assert all(marker.is_guessed for marker in taken)
    assert only(told(), Code.MARKER_STREAM_GUESSED, subject="Unity")

    del taken[:]
    with sources(taken, ("sampled",), notices) as markers:
        wait_for(lambda: markers.ready, "the stream")
        wait_for(lambda: select(told(), Code.MARKER_STREAM_IGNORED, subject="Unity"), "the note")
        base_s = pylsl.local_clock() - 1
        for number, code in enumerate([0, 0, 5, 5, 5, 0, -1, 5, 9]):
            sampled.push_sample([code], base_s + number / 100)
        wait_for(lambda: taken and taken[-1].text == "9", "the last code")
    assert [marker.text for marker in taken] == ["5", "5", "9"]
    assert not any(marker.is_guessed for marker in taken)
    times_s = [marker.time_s - base_s for marker in taken]
    assert times_s == pytest.approx([0.02, 0.07, 0.08], abs=0.002)


def test_a_named_stream_is_waited_for_by_name(taken):
    notices = Notices()
    with sources(taken, ("PsychoPy",), notices) as markers:
        wait_for(notices.active, "the problem")
        missing = only(notices.active(), Code.MARKER_STREAM_MISSING, subject="PsychoPy")
        assert '"PsychoPy"' in missing.message
        assert not markers.ready
        psychopy = sender("PsychoPy")
        wait_for(lambda: markers.ready, "the stream")
        assert psychopy.have_consumers()
        assert not notices.active()


def test_a_stream_that_ends_during_the_session_is_a_note_each_time(taken, monkeypatch):
    monkeypatch.setattr("dyadlink.acquisition.markers.FORGET_S", 2.0)
    notices = Notices()
    clock = SessionClock(True)
    clock.span = RunInterval(0.0, 0.0, float("inf"))
    with MarkerSources("a", None, taken.append, clock, notices):
        for number in range(2):
            script = sender("crashing script")
            assert script.wait_for_consumers(30)
            script.push_sample([str(number)])
            wait_for(lambda number=number: len(taken) > number, "its marker")
            del script
            gone = wait_for(
                lambda: select(notices.drain(), None, subject="crashing script"), "a word"
            )
            assert (gone[0].code, gone[0].severity) == (Code.MARKER_STREAM_GONE, Severity.INFO)
            assert '"crashing script"' in gone[0].text


@pytest.mark.parametrize("is_local", [True, False])
def test_a_stream_that_no_search_reaches_loses_no_marker_and_its_real_end_is_seen(
    taken, monkeypatch, is_local
):
    monkeypatch.setattr("dyadlink.acquisition.marker_inlet.is_this_computer", lambda _: is_local)
    outlet = sender("hidden")
    notices = Notices()
    told = History(notices)
    with sources(taken, ("hidden",), notices) as markers:
        wait_for(lambda: markers.ready, "the stream")
        monkeypatch.setattr(pylsl.ContinuousResolver, "results", lambda _: [])  # UDP is blocked
        monkeypatch.setattr("dyadlink.acquisition.markers.FORGET_S", 0.5)
        wait_for(lambda: select(told(), Code.LSL_SEARCH_BLOCKED), "the note", 10)
        outlet.push_sample(["still here"])
        wait_for(lambda: taken, "the marker")
        assert not notices.active()
        assert not select(told(), Code.MARKER_STREAM_GONE)
        del outlet
        wait_for(lambda: select(notices.active(), Code.MARKER_STREAM_MISSING), "the alarm")


def break_connections_to(stream):
    port = int(re.search(r"<v4data_port>(\d+)", stream.as_xml())[1])
    ours = [one for one in psutil.Process().net_connections("tcp") if one.raddr[1:] == (port,)]
    assert ours
    copies = [socket.socket(fileno=os.dup(connection.fd)) for connection in ours]
    for tcp in copies:
        with tcp:
            tcp.shutdown(socket.SHUT_RDWR)


@pytest.mark.parametrize("source_id", ["broken", ""])
def test_an_inlet_reconnects_after_its_connection_breaks(taken, source_id):
    name = f"broken {source_id}."
    outlet = pylsl.StreamOutlet(pylsl.StreamInfo(name, "Markers", 1, 0, "string", source_id))
    (stream,) = pylsl.resolve_byprop("name", name, timeout=30)
    with MarkerInlet(stream, taken.append, SessionClock(True), Notices()) as inlet:
        wait_for(lambda: inlet.has_opened and outlet.have_consumers(), "the connection")
        break_connections_to(stream)
        wait_for(lambda: outlet.push_sample(["again"]) or taken, "a marker after the break")
    assert {marker.text for marker in taken} == {"again"}


def test_an_inlet_reads_all_of_a_sender_that_closes_and_lets_go_of_it(taken, monkeypatch):
    # No restarted sender comes here, so a stall of this test need not count as too late.
    monkeypatch.setattr("dyadlink.acquisition.marker_inlet.LSL_RECOVERY_S", 60.0)
    outlet = sender("closes")
    (stream,) = pylsl.resolve_byprop("name", "closes", timeout=30)
    clock = SessionClock(is_reference=False)  # so that the inlet's thread leaves them queued
    texts = [str(number) for number in range(50)]
    with MarkerInlet(stream, taken.append, clock, Notices()) as inlet:
        wait_for(lambda: inlet.has_opened and outlet.have_consumers(), "the connection")
        for text in texts:
            outlet.push_sample([text])
        wait_for(lambda: inlet._inlet.samples_available() == len(texts), "the markers")
        assert inlet.is_receiving
        outlet = None
        clock.set_reference_offset(0.0)
        wait_for(lambda: inlet.has_let_go, "the inlet to let go")
        assert not inlet.is_receiving
        assert [marker.text for marker in taken] == texts


def test_an_inlet_that_is_closed_hands_over_what_it_has_received(taken):
    outlet = sender("burst")
    (stream,) = pylsl.resolve_byprop("name", "burst", timeout=30)
    clock = SessionClock(is_reference=False)  # so that the inlet's thread leaves them queued
    texts = [str(number) for number in range(50)]
    with MarkerInlet(stream, taken.append, clock, Notices()) as inlet:
        wait_for(lambda: inlet.has_opened and outlet.have_consumers(), "the connection")
        for text in texts:
            outlet.push_sample([text])
        wait_for(lambda: inlet._inlet.samples_available() == len(texts), "the markers")
        clock.set_reference_offset(0.0)
    assert [marker.text for marker in taken] == texts


def test_a_marker_sent_the_moment_it_is_ready_is_taken_in_100_runs_out_of_100():
    def run(number):
        taken = []
        outlet = sender(f"run {number}")
        with sources(taken, (f"run {number}",)) as markers:
            wait_for(lambda: markers.ready, "the stream")
            outlet.push_sample([str(number)])
            return [marker.text for marker in wait_for(lambda: taken, "the marker")]

    with ThreadPoolExecutor(20) as pool:
        assert list(pool.map(run, range(100))) == [[str(number)] for number in range(100)]


@pytest.mark.parametrize("timestamp_s", [-5e6, 1.8e12, float("nan")])
def test_a_marker_timestamped_with_another_clock_gets_its_arrival_time_and_a_warning(
    taken, timestamp_s
):
    outlet = sender(f"script {timestamp_s}")
    notices = Notices()
    with sources(taken, (f"script {timestamp_s}",), notices) as markers:
        wait_for(lambda: markers.ready, "the stream")
        before_s = pylsl.local_clock()
        outlet.push_sample(["go"], timestamp_s)
        (marker,) = wait_for(lambda: taken, "the marker")
    assert before_s < marker.time_s < pylsl.local_clock()
    assert "(stamped " in marker.source
    assert notices.drain()[-1].code is Code.MARKER_STREAM_MISTIMED


def test_a_clock_that_runs_behind_is_still_known_once_it_has_reached_the_sessions_times(taken):
    outlet = sender("late clock")
    with sources(taken, ("late clock",)) as markers:
        wait_for(lambda: markers.ready, "the stream")
        outlet.push_sample(["early"], pylsl.local_clock() - 500)
        wait_for(lambda: taken, "the first marker")
        markers._created_s -= 600  # ten minutes later
        outlet.push_sample(["later"], pylsl.local_clock() - 500)
        right_s = pylsl.local_clock() - 2
        outlet.push_sample(["mended"], right_s)
        wait_for(lambda: len(taken) == 3, "the others")
    assert ["(stamped " in marker.source for marker in taken] == [True, True, False]
    assert taken[2].time_s == pytest.approx(right_s, abs=0.002)
