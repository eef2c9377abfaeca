"""BioSemi's trigger channel, which has the amplifier's own flags above its 16 inputs."""

import mne
import numpy as np
import pytest

from dyadlink.acquisition.trigger_markers import ChannelMarkers
from dyadlink.notices import Code, Notices
from dyadlink.signals import Block
from rig.sources import open_keys, session_of

CMS_IN_RANGE = 1 << 20
# As its LSL program sends them: signed 24 bits, with codes 5 and 9, and then CMS out of range.
WORDS = 0x9A0000 - 2**24 + np.repeat([0, 5, 0, 9, 0, -CMS_IN_RANGE, 0], 10)


def markers_of(folder, name, **more):
    info = mne.create_info([name, "Cz"], 100, ["stim", "eeg"])
    raw = mne.io.RawArray([WORDS, np.zeros(70)], info, verbose="error")
    raw.save(folder / "a_raw.fif", overwrite=True, verbose="error")
    keys = {"driver": "file", "path": folder / "a_raw.fif"} | more
    source = open_keys(**keys)
    notices = Notices()
    reader = ChannelMarkers(session_of(eeg=keys), "lab", "eeg", source.layout, notices)
    block = Block(source.read(0, 70), np.arange(70) / 100)
    texts = [one.text for at in range(0, 70, 10) for one in reader.add(block[at : at + 10])]
    return texts, notices.drain()


@pytest.mark.parametrize(
    ("name", "more"),
    [
        ("Trig1", {}),
        ("Trig1", {"ch_names": ["Codes"]}),
        ("Status", {"ch_names": {"Status": "Codes"}}),
    ],
)
def test_only_its_16_inputs_make_markers_under_any_name(tmp_path, name, more):
    assert markers_of(tmp_path, name, **more) == (["5", "9"], [])


def test_on_a_channel_of_another_name_one_mask_is_advised_and_it_is_right(tmp_path):
    _, (notice,) = markers_of(tmp_path, "Codes")
    assert notice.code is Code.TRIGGER_CHANNEL_BITS
    mask = notice.message.partition("mask = ")[2].split()[0]
    assert markers_of(tmp_path, "Codes", triggers={"mask": mask}) == (["5", "9"], [])
