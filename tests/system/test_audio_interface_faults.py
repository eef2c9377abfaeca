"""A real audio interface, JACK's dummy driver, that stops or is not there."""

import pytest

from dyadlink.notices import Code
from rig import jack
from rig.lab import SIMULATED, Xdf

SITE = 'audio = { device = "system", host_api = "JACK", block = 2048 }\n'
SITE += 'amplifiers.eeg = { driver = "simulated" }'


def sound_server():
    if missing := jack.what_is_missing():
        pytest.skip(missing)
    return jack.Jack(2048, patient=True)


def test_a_card_that_stops_is_reported_at_both_sites_and_the_recording_goes_on(lab):
    session = lab.session(SITE, SIMULATED)
    with sound_server() as server:
        a = lab.run(session, "a", 10, environment=server.environment)
        b = lab.run(session, "b", 10)
        a.wait_to_say("interbrain PLV")
    stopped = b.wait_for_notice(Code.AUDIO_INTERFACE_STOPPED, site="a")
    assert '"system" (JACK Audio Connection Kit)' in stopped.message
    a.wait_to_end(code=1)
    assert a.notices(Code.AUDIO_PROCESS_DOWN, is_problem=True)
    b.wait_to_end()
    recording = Xdf(lab.folder / "a/a.xdf")
    ((told_s, _),) = recording.notices(Code.AUDIO_INTERFACE_STOPPED)
    assert told_s - recording["spoken by p1"][0][-1] < 1
    assert len(recording["a eeg"][0]) == 10 * 500


def test_a_card_that_is_not_there_is_named_beside_those_that_are(lab):
    with sound_server() as server:
        session = lab.session(SITE.replace("system", "Fireface"), SIMULATED)
        said = lab.run(session, "a", environment=server.environment).wait_to_end(code=1)
    assert 'There is no audio interface "Fireface" under JACK; this computer has "system"' in said
