import numpy as np
import pylsl
import pytest
from mne_lsl import lsl as mne_lsl

from dyadlink.acquisition.outlets import AmplifierOutlet, SignalOutlet
from dyadlink.signals import Block, Channel, Layout
from rig.waiting import wait_for

CHANNELS = (
    Channel("Cz", "eeg", "volts", (0.0, 0.01, 0.1)),
    Channel("MEG <1> & co", "grad", "tesla per metre", coil_type=3012),
    Channel("STI101", "stim", "none"),
)
LAYOUT = Layout(250.0, CHANNELS)
VALUES = np.arange(24).reshape(3, 8)
ARRAYS = {
    "float64": VALUES.astype(np.float64),
    "integer": VALUES.astype(np.int16),
    "big-endian": VALUES.astype(">f4"),
    "column-major": np.asfortranarray(VALUES.astype(np.float32)),
    "sliced": np.repeat(VALUES.astype(np.float32), 2, axis=1)[:, ::2],
    "reversed": VALUES[::-1, ::-1].astype(np.float32)[::-1, ::-1],
    "read-only": np.broadcast_to(VALUES.astype(np.float32), VALUES.shape),
    "one sample": VALUES[:, :1],
}
OUTLETS = {
    "amplifier": lambda name: AmplifierOutlet(name, LAYOUT),
    "signal": lambda name: SignalOutlet(name, "Grid", LAYOUT),
}


@pytest.mark.parametrize("kind", OUTLETS)
def test_arrays_of_any_type_and_layout_arrive_in_the_right_channels(kind):
    outlet = OUTLETS[kind](f"arrays {kind}")
    inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", f"arrays {kind}", timeout=20)[0])
    assert inlet.info(10).get_channel_labels() == [channel.name for channel in CHANNELS]
    inlet.open_stream(10)

    def is_connected():
        outlet.push(Block(np.full((3, 1), -1.0), np.array([1.0])))
        return inlet.pull_sample(0.1)[0]

    wait_for(is_connected, "the inlet")
    for name, array in ARRAYS.items():
        times_s = 100 + np.arange(array.shape[1]) / 250
        outlet.push(Block(array, times_s))
        got = []
        while len(got) < len(times_s):
            sample, timestamp_s = inlet.pull_sample(10)
            got += [[*sample, timestamp_s]] if timestamp_s != 1.0 else []
        np.testing.assert_array_equal(np.array(got)[:, :3].T, VALUES[:, : len(got)], err_msg=name)
        np.testing.assert_allclose(np.array(got)[:, 3], times_s, rtol=0, atol=1e-9)


@pytest.mark.parametrize("kind", OUTLETS)
def test_a_transposed_array_is_refused(kind):
    with pytest.raises(ValueError, match=r"\(3, 8\), not \(8, 3\)"):
        OUTLETS[kind](f"refusing {kind}").push(Block(VALUES.T, np.arange(8.0)))


def test_mne_lsl_rebuilds_names_types_units_and_sensors():
    outlet = AmplifierOutlet("described", LAYOUT)
    inlet = mne_lsl.StreamInlet(mne_lsl.resolve_streams(20, name="described")[0])
    inlet.open_stream(10)
    description = inlet.get_sinfo(10)
    info = description.get_channel_info()
    assert description.stype == "MEG"
    assert description.get_channel_units() == ["volts", "tesla per metre", "none"]
    assert info.get_channel_types() == ["eeg", "grad", "stim"]
    assert info["chs"][0]["loc"][2] == 0.1
    assert info["chs"][1]["coil_type"] == 3012
    del inlet, outlet
