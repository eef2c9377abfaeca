import mne
import msgspec
import pytest
from mne_lsl.lsl import StreamInfo

from dyadlink.hardware.lsl.description import read_channels
from dyadlink.signals import Channel


def described(*channels, stream_type="EEG"):
    nodes = "".join(
        "<channel>" + "".join(f"<{k}>{v}</{k}>" for k, v in channel.items()) + "</channel>"
        for channel in channels
    )
    xml = f"<info><desc><channels>{nodes}</channels></desc></info>"
    return read_channels(xml, len(channels), stream_type)[:2]


MICROVOLTS = ["microvolts", "MicroVolt", "micro-volts", "uV", "UV", " [uV] ", "-6"]
MICROVOLTS += ["\u00b5V", "\u03bcV", "\u00c2\u00b5V"]


@pytest.mark.parametrize(
    ("spelling", "stream_type", "kind", "unit", "scale"),
    [
        *((spelling, "EEG", "eeg", "volts", 1e-6) for spelling in MICROVOLTS),
        ("mV", "eeg", "eeg", "volts", 1e-3),
        ("Volts", "", "eeg", "volts", 1),
        ("fT", "MEG", "mag", "tesla", 1e-15),
        ("T/m", "MEG", "grad", "tesla per metre", 1),
        ("fT / cm", "MEG", "grad", "tesla per metre", 1e-13),
        ("femtotesla per centimeter", "MEG", "grad", "tesla per metre", 1e-13),
        ("", "EEG", "eeg", "unknown", 1),
        ("counts", "EEG", "eeg", "counts", 1),
        ("1", "Accelerometer", "misc", "1", 1),
    ],
)
def test_a_unit_in_any_spelling_becomes_si_and_none_is_guessed(
    spelling, stream_type, kind, unit, scale
):
    (channel,), (factor,) = described({"unit": spelling}, stream_type=stream_type)
    assert (channel.type, channel.unit, factor / scale) == (kind, unit, pytest.approx(1))


@pytest.mark.parametrize("kind", ["Trigger", "TRG", "stim", "Status"])
def test_trigger_codes_are_not_scaled_even_if_labelled_microvolts(kind):
    (channel,), (factor,) = described({"type": kind, "unit": "microvolts"})
    assert (channel.type, factor) == ("stim", 1)


def test_missing_and_repeated_labels_become_unique_names():
    labels = [" Cz ", "Cz (3)", "Cz", "5", "", "A&amp;ä"]
    channels, _ = described(*({"label": label} for label in labels), {"name": "Oz"})
    assert [c.name for c in channels] == ["Cz", "Cz (3)", "Cz (3) (3)", "5", "5 (5)", "A&ä", "Oz"]


@pytest.mark.parametrize(
    "xml", ["", "<info/>", "<info><desc><channels><channel/></channels></desc></info>"]
)
def test_a_description_that_does_not_fit_gives_numbered_unscaled_channels(xml):
    channels, scales, _ = read_channels(xml, 3, "EEG")
    assert ([c.name for c in channels], scales.tolist()) == (["1", "2", "3"], [1, 1, 1])


def test_odd_descriptions_still_give_channels_that_another_site_accepts():
    channels, _ = described({"label": "x" * 999, "coil_type": -1, "loc": "<x>nan</x>"}, {})
    assert msgspec.json.decode(msgspec.json.encode(channels), type=tuple[Channel, ...]) == channels


def test_a_real_meg_system_published_by_mne_lsl_keeps_its_sensors(data):
    path = data / "vendor" / "sample_audvis_trunc_raw_sss.fif"
    info = mne.io.read_raw(path, verbose="error").pick(range(0, 376, 5)).info
    stream = StreamInfo("MEG-1", "", 76, info["sfreq"], "float32", "test")
    stream.set_channel_info(info)
    channels, scales, _ = read_channels(stream.as_xml, 76, "")
    assert [channel.name for channel in channels] == info.ch_names
    assert [channel.type for channel in channels] == info.get_channel_types()
    assert set(scales) == {1}
    assert channels[0].loc == pytest.approx(info["chs"][0]["loc"])
    assert channels[0].coil_type == 3012


def test_a_program_that_calls_everything_eeg_has_its_other_channels_known_by_name():
    labels = {"Fp1": "eeg", "A1": "eeg", "Trig1": "stim", "STATUS": "stim", "Right AUX": "misc"}
    labels |= {"VEOG": "eog", "ACC_X": "misc", "Counter": "misc", "triggerStream": "stim"}
    labels |= dict.fromkeys(("MkIdx", "DeviceTrigger", "HardwareMarker", "Interpolated"), "misc")
    channels, _ = described(*({"label": label, "type": "EEG"} for label in labels))
    assert {channel.name: channel.type for channel in channels} == labels
    channels, _ = described({"label": "EOG", "type": "EEG"}, {"label": "x", "type": "stim"})
    assert [channel.type for channel in channels] == ["eog", "stim"]


@pytest.mark.parametrize(("channel_format", "scale"), [("int16", 0.1e-6), ("float32", 1e-6)])
def test_a_scaling_factor_counts_for_integers_only(channel_format, scale):
    node = "<Label>C\x01z</Label><Unit>microvolts</Unit><scaling_factor>0.1</scaling_factor>"
    xml = f"<channel_format>{channel_format}</channel_format><desc><channel>{node}</channel></desc>"
    (channel,), (factor,), _ = read_channels(f"<info>{xml}</info>", 1, "EEG")
    assert (channel.name, factor / scale) == ("Cz", pytest.approx(1))


def test_the_brainamp_connectors_counts_are_microvolts_and_its_auxiliary_triggers_are_codes():
    counts = {"unit": "INT_16", "scalingfactor": 0.5}
    channels, scales = described(
        {"label": "Cz", "type": "EEG"} | counts,
        {"label": "Pz", "type": "EEG", "unit": "INT_16"},
        {"label": "triggerStream", "type": "AUX"} | counts,
    )
    assert [(c.type, c.unit) for c in channels] == [
        ("eeg", "volts"),
        ("eeg", "INT_16"),
        ("stim", "none"),
    ]
    assert scales.tolist() == [0.5e-6, 1, 1]
