"""Which of several real LSL streams is taken, at first and after one is lost."""

import threading
import uuid

import numpy as np
import pylsl
import pytest

from dyadlink.errors import DyadlinkError
from dyadlink.hardware.lsl import driver
from dyadlink.hardware.lsl.identity import StreamIdentity
from dyadlink.hardware.lsl.resolve import LslStream, candidates, list_streams, own_keys, text_of
from dyadlink.hardware.registry import open_amplifier, remarks
from rig.sources import open_keys, session_of
from rig.waiting import wait_for


def stream(name="Muse", kind="EEG", source_id="a", host="pc1", uid="1", sfreq=256):
    return LslStream(name, kind, source_id, host, uid, 4, sfreq, False)


LAB = [
    stream(),
    stream(kind="PPG", uid="2"),
    stream(source_id="b", uid="3"),
    stream(source_id="b", host="PC2.lab.example.org", uid="4"),
    stream(source_id="b", host="PC2.lab.example.org", uid="5"),
    stream("it's", source_id="", host="pc3", uid="6"),
    stream("events", "Markers", "", "pc3", "7", sfreq=0),
    stream("lab eeg", source_id="dyadlink:lab eeg", host="pc3", uid="8"),
]


@pytest.mark.parametrize(
    ("keys", "uids"),
    [
        ({"name": "muse "}, "12345"),
        ({"name": "Muse", "type": "ppg"}, "2"),
        ({"source_id": "a", "type": "EEG"}, "1"),
        ({"host": "pc2"}, "45"),
        ({"host": "pc3"}, "6"),
        ({"type": "EEG"}, "13456"),
        ({"name": "lab eeg"}, "8"),
        ({"name": "Mus"}, ""),
    ],
)
def test_keys_choose_the_streams_that_fit_and_never_our_own_by_accident(keys, uids):
    assert "".join(one.uid for one in candidates(LAB, keys)) == uids


def test_the_keys_that_are_listed_for_a_stream_pick_it_alone():
    for one in LAB:
        assert candidates(LAB, own_keys(one, LAB)) == [one]
    assert 'name = "Muse", type = "PPG" (PPG, 4 channels at 256 Hz);' in list_streams(LAB)


def test_a_name_in_a_windows_code_page_is_read():
    assert text_of("µV Åbo".encode("cp1252").decode) == "µV Åbo"


@pytest.mark.parametrize(
    ("first", "later", "created_s", "objection"),
    [
        (stream(), stream(uid="2"), 11, None),
        (stream(), stream(), 0, None),
        (stream(source_id="-4521987760012345678"), stream(source_id="9" * 18, uid="2"), 11, None),
        (stream(), stream(uid="2"), 9, "sending at once"),
        (stream(), stream(source_id="b", uid="2"), 11, 'source_id "b", not "a"'),
        (stream(), stream(host="pc2", uid="2"), 11, 'host "pc2", not "pc1"'),
    ],
)
def test_only_a_stream_that_can_be_no_other_source_follows_a_lost_one(
    first, later, created_s, objection
):
    identity = StreamIdentity(first)
    identity.note_sample(10)
    said = identity.objection(later, created_s)
    assert said is None if objection is None else objection in said


def outlet(name, sfreq=100, channel_format="float32", source_id="x", kind="EEG"):
    return pylsl.StreamOutlet(pylsl.StreamInfo(name, kind, 1, sfreq, channel_format, source_id))


def receive(device, sender, value):
    def sent_and_received():
        sender.push_sample([value])
        return device.poll()

    return wait_for(sent_and_received, "a sample")


def refusal(wanted, **keys):
    """A busy computer may let a search end before a stream has answered, so it is repeated."""
    said = []

    def is_refused():
        try:
            open_keys(driver="lsl", **keys).close()
        except DyadlinkError as error:
            said.append(str(error))
        return said and wanted in said[-1]

    wait_for(is_refused, lambda: f"{wanted!r} in {said}")
    return said[-1]


def wait_until_lost(device):
    with pytest.raises(DyadlinkError, match="has gone"):
        wait_for(lambda: device.poll() and False, "the loss")
    device.close()


@pytest.fixture
def name():
    return uuid.uuid4().hex


def test_a_stream_that_is_not_there_is_named_beside_those_that_are(name, monkeypatch):
    monkeypatch.setattr(driver, "FIND_S", 1)
    monkeypatch.setattr("dyadlink.hardware.lsl.resolve.MAX_LISTED", 1000)
    present = outlet(name)
    said = refusal(f'name = "{name}" (EEG, 1 channel at 100 Hz)', name="absent")
    assert 'no LSL stream with name = "absent"' in said
    del present


def test_a_stop_ends_the_search():
    stop = threading.Event()
    stop.set()
    with pytest.raises(InterruptedError):
        open_keys(stop, driver="lsl", name="absent")


@pytest.mark.parametrize(
    ("sfreq", "channel_format", "held"), [(100, "string", "text"), (0, "float32", "events")]
)
def test_a_stream_of_text_or_with_no_rate_is_no_amplifier(name, sfreq, channel_format, held):
    events = outlet(name, sfreq, channel_format, kind="other")
    assert "regular rate" in refusal(f"carries {held}", name=name)
    del events


def test_bare_integers_get_their_unit_and_name_and_a_restart_is_reconnected(name):
    keys = {"driver": "lsl", "source_id": name, "units": "0.1 uV", "ch_names": ["Cz"]}
    sender = outlet("amplifier", channel_format="int16", source_id=name)
    first = open_keys(**keys)
    assert (first.layout.channels[0].name, remarks(first, "lab", "eeg")) == ("Cz", [])
    np.testing.assert_allclose(receive(first, sender, -32768).data, -3276.8e-6, rtol=1e-6)
    del sender
    wait_until_lost(first)
    sender = outlet("amplifier", channel_format="int16", source_id=name)
    again = open_keys(previous=first, **keys)
    np.testing.assert_allclose(receive(again, sender, 5).data, 0.5e-6, rtol=1e-6)
    again.close()


def test_twins_are_listed_stay_apart_and_are_never_swapped(name):
    ours = outlet(name)
    first = open_keys(driver="lsl", name=name)
    twin = outlet(name)
    (problem,) = wait_for(lambda: receive(first, ours, 1).problems, "word of the twin")
    assert "looks the same" in problem
    uid = twin.get_info().uid()
    assert f'uid = "{uid}"' in refusal("2 LSL streams", name=name)
    second = open_keys(driver="lsl", uid=uid)
    assert {*receive(first, ours, 1).data.flat, *-receive(second, twin, 2).data[0]} == {1, -2}
    second.close()
    # Both stop, and then only one of them returns.
    ours = twin = None
    wait_until_lost(first)
    either = outlet(name)
    assert "not recorded" in refusal("sending at once", name=name, previous=first)
    del either


def test_one_stream_is_not_given_to_two_amplifiers_under_other_keys(name):
    sender = outlet(name, source_id=name)
    session = session_of(a={"driver": "lsl", "name": name}, b={"driver": "lsl", "source_id": name})
    with pytest.raises(DyadlinkError, match='also has the keys of amplifier "b"'):
        open_amplifier(session, "lab", "a")
    del sender


def test_samples_that_a_new_outlet_sends_while_it_is_being_checked_are_kept(name, monkeypatch):
    sender = outlet(name)
    first = open_keys(driver="lsl", name=name)
    del sender
    wait_until_lost(first)
    sender = outlet(name)
    choose = first.identity.choose

    def send_and_choose(streams):
        wait_for(sender.have_consumers, "an inlet before the search has ended")
        sender.push_sample([7])
        return choose(streams)

    monkeypatch.setattr(first.identity, "choose", send_and_choose)
    again = open_keys(previous=first, driver="lsl", name=name)
    assert wait_for(again.poll, "the sample").data.tolist() == [[7]]
    again.close()
