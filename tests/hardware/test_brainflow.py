"""Against BrainFlow's own synthetic and playback boards, which touch no device or network."""

import sys
import time

import numpy as np
import pylsl
import pytest
from brainflow.board_shim import BoardShim
from brainflow.data_filter import DataFilter

from dyadlink.errors import DyadlinkError
from dyadlink.hardware.brainflow.packet_counter import PacketCounter, PacketNumbering
from rig.sources import open_keys
from rig.waiting import wait_for

CYTON = 0
DAISY = 2
MUSE = 38


def collect(count, **keys):
    device = open_keys(driver="brainflow", **keys)
    readings = []

    def has_all():
        readings.extend(iter(device.poll, None))
        return sum(reading.data.shape[1] for reading in readings) >= count

    try:
        wait_for(has_all, "samples")
    finally:
        device.close()
    return device.layout, readings


def test_the_synthetic_board_gives_its_sines_in_volts_on_our_clock():
    before_s = pylsl.local_clock()
    layout, readings = collect(250, board="Synthetic")
    times_s = np.concatenate([reading.times_s for reading in readings])
    assert before_s - 0.05 < times_s[0] < times_s[-1] < pylsl.local_clock() + 0.05
    eeg = [channel for channel in layout.channels if channel.type == "eeg"]
    assert (layout.sfreq, len(eeg), eeg[2].name, eeg[2].unit) == (250, 16, "Cz", "volts")
    assert not any(reading.lost or reading.problems for reading in readings)
    volts = np.hstack([reading.data for reading in readings])[:6, :250]
    spectrum = abs(np.fft.rfft(volts - volts.mean(axis=1, keepdims=True)))
    assert spectrum.argmax(axis=1).tolist() == [5, 10, 15, 20, 25, 30]
    np.testing.assert_allclose(volts.std(axis=1), np.arange(1, 7) * 10e-6, rtol=0.1)


@pytest.mark.parametrize(
    ("board", "number", "numbering", "missing"),
    [
        ("cyton", CYTON, lambda n: (n + 200) % 256, [(10, 11), (50, 60), (120, 320)]),
        ("CYTON_DAISY_BOARD", DAISY, lambda n: (2 * n + 1) % 256, [(10, 11), (120, 140)]),
        ("muse 2", MUSE, lambda n: (n // 12 + 65_530) % 65_536, [(24, 36), (60, 96)]),
    ],
)
def test_the_playback_board_gives_the_files_values_and_each_loss(
    tmp_path, board, number, numbering, missing
):
    described = BoardShim.get_board_descr(number)
    kept = np.setdiff1d(np.arange(360), np.concatenate([np.arange(*gap) for gap in missing]))
    rows = np.zeros((described["num_rows"], len(kept)))
    microvolts = np.random.default_rng(1).normal(0, 30, (len(described["eeg_channels"]), len(kept)))
    rows[described["eeg_channels"]] = microvolts
    rows[described["package_num_channel"]] = numbering(kept)
    rows[described["timestamp_channel"]] = time.time() + kept / 2000
    DataFilter.write_file(rows, str(tmp_path / "ä b.csv"), "w")
    _, readings = collect(
        len(kept), board="playback", master_board=board, file=tmp_path / "ä b.csv"
    )
    volts = np.hstack([reading.data for reading in readings])[: len(microvolts)]
    np.testing.assert_allclose(volts, microvolts * 1e-6, atol=1e-12)
    counted = 0
    gaps = []
    for reading in readings:
        gaps += [(counted, counted + reading.lost)] if reading.lost else []
        counted += reading.lost + reading.data.shape[1]
    assert (gaps, counted) == (missing, 360)


def test_a_counter_that_counts_something_else_is_not_believed():
    counter = PacketCounter(PacketNumbering(1, 256))
    assert not counter.lost_before(np.arange(0, 600, 3) % 256.0)
    assert not counter.is_reliable
    assert counter.lost_before(np.delete(np.arange(86, 186.0), 40)) == {40: 1}


@pytest.mark.parametrize(
    ("keys", "sentence"),
    [
        ({"board": "synthetik"}, 'Did you mean "synthetic"'),
        ({"board": "playback"}, "master_board"),
        ({"board": -3, "master_board": 0, "file": "absent.csv"}, "no file .*absent.csv"),
        ({"board": -3, "master_board": "cyton", "file": __file__}, "the 24 numbers of a sample"),
    ],
)
def test_a_mistake_is_named(keys, sentence):
    with pytest.raises(DyadlinkError, match=sentence):
        open_keys(driver="brainflow", **keys)


def test_a_board_gives_its_markers_is_open_once_at_a_time_and_can_be_opened_again():
    first = open_keys(driver="brainflow", board="synthetic")
    with pytest.raises(DyadlinkError, match="its own port"):
        open_keys(driver="brainflow", board="synthetic")
    first._board.insert_marker(7)
    ((_, text),) = wait_for(lambda: getattr(first.poll(), "markers", None), "the marker")
    assert text == "7"
    first.close()
    assert collect(1, board="synthetic")[1]


def test_without_the_extra_it_gives_the_command_that_installs_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "brainflow", None)
    with pytest.raises(DyadlinkError, match=r'pip install "dyadlink\[brainflow\]"'):
        open_keys(driver="brainflow", board="synthetic")
