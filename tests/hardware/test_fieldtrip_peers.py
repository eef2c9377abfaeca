"""Our FieldTrip driver against EEGsynth's server, and our simulator against FieldTrip's client."""

import contextlib
import importlib.metadata
import importlib.util
import struct
import sys

import numpy as np
import pytest

from dyadlink.errors import DyadlinkError
from dyadlink.hardware.simulators import served
from dyadlink.hardware.simulators.fieldtrip import FieldtripSimulator
from dyadlink.notices import Notices
from dyadlink.runtime.threads import Worker
from rig import tcp
from rig.sources import open_keys
from rig.waiting import wait_for


def load(distribution, file, monkeypatch):
    """Only that file, because the packages around it need much that is not installed."""
    try:
        path = importlib.metadata.distribution(distribution).locate_file(file)
    except importlib.metadata.PackageNotFoundError:
        pytest.skip(f"Needs `pip install --no-deps {distribution}`.")
    monkeypatch.setattr(sys, "path", [*sys.path])
    spec = importlib.util.spec_from_file_location("FieldTrip", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.fixture
def eegsynth(monkeypatch):
    """The address of its server, and its client for writing to that."""
    theirs = load("eegsynth", "lib/FieldTrip.py", monkeypatch)
    notices = Notices()
    server = theirs.Server()
    writer = theirs.Client()
    server.timeout = 0.02
    server.connect("127.0.0.1", 0)
    (listening,) = server.sel.get_map().values()
    with Worker("server", server.loop, notices):
        writer.connect(*listening.fileobj.getsockname())
        yield tcp.address_of(listening.fileobj), writer
        writer.disconnect()
    for key in list(server.sel.get_map().values()):
        key.fileobj.close()
    server.disconnect()
    assert not notices.failed, notices.active()


def put(writer, samples):
    """Its own putData needs an older NumPy."""
    values = samples.T.astype("<f4").tobytes()
    writer.sendRequest(0x102, struct.pack("<4I", *samples.shape, 9, len(values)) + values)
    assert writer.receiveResponse()[0] == 0x104


def test_a_real_recording_is_read_from_eegsynths_server_until_it_begins_anew(data, eegsynth):
    (address, writer) = eegsynth
    raw = tcp.read_raw(data / "vendor/test_elekta_3ch_raw.fif")
    expected = raw.get_data(stop=20_000)
    writer.putHeader(4, 1000.0, 9)
    put(writer, expected[:, :100])
    # That server drops every chunk of the header, so the session file tells what they would.
    device = open_keys(
        driver="fieldtrip",
        address=address,
        ch_names=raw.ch_names,
        ch_types={"MEG*": "grad", "MEG0111": "mag", "STI101": "stim"},
        units={"mag": "T", "grad": "T/m"},
    )
    with contextlib.closing(device):
        assert device.poll() is None
        readings = []
        for first in range(100, 20_000, 995):
            for part in np.array_split(expected[:, first : first + 995], 5, axis=1):
                put(writer, part)
            readings += tcp.poll_for(device, 995)
        np.testing.assert_allclose(tcp.gathered(readings)[0], expected[:, 100:], rtol=1e-7)
        assert np.count_nonzero(np.diff(expected[3]) > 0) > 10
        assert [c.unit for c in device.layout.channels] == [
            *("tesla", "tesla per metre", "tesla per metre", "none")
        ]
        writer.putHeader(4, 1000.0, 9)
        with pytest.raises(DyadlinkError, match="has begun a new measurement"):
            device.poll()


def test_samples_that_eegsynths_server_has_overwritten_are_counted(eegsynth):
    address, writer = eegsynth
    writer.putHeader(1, 2.0, 9)  # its ring holds 600 s, so 1200 samples
    with tcp.open_driver("fieldtrip", address) as device:
        for first in range(0, 3000, 300):
            put(writer, np.arange(first, first + 300)[None])
        reading = device.poll()
    assert 1800 <= reading.lost <= 2400
    np.testing.assert_array_equal(reading.data[0], np.arange(reading.lost, 3000))


def test_fieldtrips_own_client_reads_our_simulator(data, monkeypatch):
    theirs = load("mne-realtime", "mne_realtime/externals/FieldTrip.py", monkeypatch)
    raw = tcp.read_raw(data / "vendor/test.vhdr")
    with tcp.serving(
        FieldtripSimulator(served.load_recording(data / "vendor/test.vhdr"))
    ) as address:
        client = theirs.Client()
        client.connect("127.0.0.1", int(address.partition(":")[2]))
        header = client.getHeader()
        wait_for(lambda: client.wait(2**32 - 1, 1, 1000)[1] >= 2, "two events")
        samples = client.getData([100, 479])
        events = client.getEvents([0, 1])
        assert client.getData([10**8, 10**8]) is None
        client.disconnect()
    assert (header.labels, header.fSample) == (raw.ch_names, 1000)
    np.testing.assert_allclose(samples.T, raw.get_data()[:, 100:480], rtol=1e-7)
    texts = [(event.sample, b"/".join([event.type, event.value]).decode()) for event in events]
    assert texts == tcp.annotations(raw)[:2]
