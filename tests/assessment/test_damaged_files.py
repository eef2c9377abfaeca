"""A damaged file is one incident, and invents no outage and no wrong timestamps."""

import numpy as np
import pytest

from dyadlink.export.alignment.align import align
from dyadlink.export.assessing.sites import link_outages
from dyadlink.notices import Code, Notice, Severity
from dyadlink.recording.events import NoticeEvent
from dyadlink.recording.reader import find_recordings
from dyadlink.recording.streams import Stream
from dyadlink.signals import GRID_SFREQ, Block, Signal
from dyadlink.sync.peer.clock import ClockProbe
from rig.planted import START_S, TIMESTAMP_LABELS, PlantedSite, layout, sample_times

SECONDS = 20
SESSION = """
session.name = "planted"
sites.a = { amplifiers.eeg = { driver = "lsl", name = "left" } }
sites.b = { amplifiers.eeg = { driver = "lsl", name = "right" }, audio = { file = "b.wav" } }
participants.p1 = { site = "a", amplifier = "eeg" }
participants.p2 = { site = "b", amplifier = "eeg" }
"""
CZ = layout(500, Cz="eeg")
GRID = Stream("grid", "Grid", layout(GRID_SFREQ, Cz="eeg"), signal=Signal("brain", "p2"))


def plant(folder, unanswered_s=(0, 0), notices=()):
    """Writes site b as a recorder does. Returns the file's size after each half second."""
    noise = np.random.default_rng(1)
    with PlantedSite(folder / "a", "a", SECONDS, session=SESSION) as a:
        a.amplifier(CZ, sample_times(0, SECONDS, 500), lambda t: noise.normal(0, 1e-5, len(t)))
    sizes = []
    with PlantedSite(folder / "b", "b", SECONDS, session=SESSION) as b:
        voice_s = sample_times(0, SECONDS, 8000)
        b.sound("spoken by p2", 8000, [voice_s], lambda t: noise.normal(0, 0.03, len(t)))
        for at_s, notice in notices:
            b.event(NoticeEvent.of(notice, notice.message), at_s)
        for at_s in np.arange(0, SECONDS, 0.5):
            times_s = at_s + np.arange(250) / 500
            b.write("eeg", CZ, times_s, lambda t: noise.normal(0, 1e-5, len(t)))
            firsts_s = b.local(times_s[::10])
            rows = [np.rint(500 * times_s[::10]), firsts_s, 0 * firsts_s, firsts_s + 0.02]
            b.numbers("b eeg stamps", "Stamps", TIMESTAMP_LABELS, rows, firsts_s)
            if not unanswered_s[0] <= at_s < unanswered_s[1]:
                sent_s = b.local(times_s[::50])
                rows = [sent_s, sent_s + 2e-4, sent_s + 2e-4, sent_s + 4e-4]
                b.numbers("probes of a", "ClockProbes", ClockProbe._fields, rows, rows[-1])
            grid_s = START_S + at_s + np.arange(GRID_SFREQ // 2) / GRID_SFREQ
            b._xdf.write_numbers(GRID, Block(np.zeros((1, len(grid_s)), np.float32), grid_s))
            b._xdf.sync()
            sizes.append(b.path.stat().st_size)
    return sizes


def zero(path, start, stop):
    with path.open("r+b") as file:
        file.seek(start)
        file.write(bytes(stop - start))


def recordings(folder):
    return find_recordings([folder / "a", folder / "b"])


def incidents(folder):
    findings = align(recordings(folder), place_codes=False).assessment.findings
    return [
        (
            finding.code,
            [(one.code, one.signal, one.start, one.end) for one in finding.consequences],
        )
        for finding in findings
    ]


def near(at_s):
    return pytest.approx(at_s, abs=0.1)


def test_a_hole_in_the_recording_is_one_incident_and_only_its_samples_are_lost(tmp_path):
    sizes = plant(tmp_path)
    assert incidents(tmp_path) == []
    zero(tmp_path / "b/b.xdf", sizes[15], sizes[21])
    assert incidents(tmp_path) == [("file_damaged", [("missing", "brain", near(8), near(11))])]


def test_a_real_outage_beside_the_damage_is_still_found(tmp_path):
    sizes = plant(tmp_path, unanswered_s=(8, 15))
    zero(tmp_path / "b/b.xdf", sizes[15], sizes[21])
    (outage,) = link_outages(recordings(tmp_path))
    assert (outage.start_s, outage.stop_s) == (near(11), near(15))


@pytest.mark.parametrize("is_deleted", [True, False])
def test_a_lost_audio_file_is_one_incident_with_its_voice(tmp_path, is_deleted):
    plant(tmp_path)
    (path,) = (tmp_path / "b").glob("*.wav")
    if is_deleted:
        path.unlink()
    else:
        zero(path, 1000, path.stat().st_size)
    assert incidents(tmp_path) == [("file_damaged", [("missing", "voice", near(0), near(20))])]


@pytest.mark.parametrize(("is_lost_again", "stop_s"), [(False, 14), (True, 20)])
def test_an_outage_ends_when_the_site_saw_the_link_return(tmp_path, is_lost_again, stop_s):
    down = Notice(Code.LINK_DOWN, Severity.ALARM, "Down.", site="b", subject="a")
    back = Notice(Code.LINK_DOWN, Severity.INFO, "Back.", site="b", subject="a")
    notices = [(9, down), (14, back), *[(16, down)] * is_lost_again]
    plant(tmp_path, unanswered_s=(8, SECONDS), notices=notices)
    (outage,) = link_outages(recordings(tmp_path))
    assert (outage.start_s, outage.stop_s) == (near(7.95), near(stop_s))
