import numpy as np
import pytest

from dyadlink.export.alignment.delays import amplifier_delay
from dyadlink.notices import Code
from dyadlink.recording.reader import find_recordings
from rig.lab import Xdf

AMPLIFIER = """
[sites.a.amplifiers.{name}]
driver = "simulated"
sfreq = 1000
n_channels = 4
timecode = {{ channel = "STI101", bit = 7 }}
audio_copy = {{ channel = "AUX", sound = "spoken by p1" }}
{keys}

[participants.{participant}]
site = "a"
amplifier = "{name}"
"""


def test_a_hidden_23_ms_is_found_live_and_in_the_recording(lab, data):
    session = lab.folder / "session.toml"
    session.write_text(
        f'[session]\nname = "test"\n[sites.a]\npublic_key = "{lab.keys["a"].public}"\n'
        f"audio = {{ file = '{data / 'speech' / 'reader-female.flac'}' }}\n"
        'timecode = { line = "simulated", site_number = 5 }\n'
        + AMPLIFIER.format(name="unknown", participant="p1", keys="hidden_delay_ms = 23")
        + AMPLIFIER.format(
            name="known", participant="p2", keys="hidden_delay_ms = 23.37\ndelay_ms = 23.3"
        )
    )
    site = lab.run(session, "a", 13)
    site.wait_to_end()
    measured = site.notices(Code.AMPLIFIER_DELAY_MEASURED)
    assert ["bit 7" in notice.message for notice in measured] == [True, True]
    assert site.notices(Code.AMPLIFIER_DELAY_DIFFERS, '"unknown"', is_problem=True)
    assert not site.notices(Code.AMPLIFIER_DELAY_DIFFERS, '"known"')
    assert not site.notices(Code.TIMECODE_MISSING, '"known"')

    (recording,) = find_recordings([lab.folder / "a"])
    for name, true_s, applied_s in (("unknown", 0.023, 0), ("known", 0.02337, 0.0233)):
        delay = amplifier_delay(recording, name)
        assert (delay.used, delay.agree, delay.problems) == ("timecode", True, [])
        timecode, copy, *stated = delay.measurements
        assert timecode.delay_s == pytest.approx(true_s, abs=0.0002)
        assert copy.delay_s == pytest.approx(true_s, abs=0.001)
        assert [m.delay_s for m in stated] == pytest.approx([applied_s] if applied_s else [])
        left_s = delay.correction_s(np.array([timecode.at_s]))
        assert left_s == pytest.approx(true_s - applied_s, abs=0.0002)

    # The trains name Unix time, as the recording's start gives it.
    xdf = Xdf(recording.path)
    to_unix_s = recording.started.unix_time_s - xdf.start_s
    for time_s, train in xdf.events("timecode"):
        assert train["unix_ms"] / 1000 == pytest.approx(time_s + to_unix_s, abs=0.005)
        assert (train["site_number"], train["unix_ms"] % 10_000 < 1000) == (5, True)

    # Other times for the samples are measured as they are given.
    stamps_s = recording.samples(recording.amplifier("known")).times_s
    moved = amplifier_delay(recording, "known", lambda at: stamps_s[at.astype(int)] + 0.005)
    assert moved.delay_s == pytest.approx(0.02837, abs=0.0002)
    assert not moved.agree

    next((lab.folder / "a").glob("*spoken-by-p1.wav")).unlink()
    delay = amplifier_delay(recording, "unknown")
    assert [m.method for m in delay.measurements] == ["timecode"]
    assert "Copy it beside its recording" in delay.problems[0]
