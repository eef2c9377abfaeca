"""Drivers from other packages, found by real entry points."""

import socket
import tomllib
from pathlib import Path

import numpy as np
import pytest

from dyadlink.errors import DyadlinkError
from rig.sources import open_keys, session_of
from rig.waiting import wait_for

EXAMPLE = Path(__file__).parents[2] / "examples" / "serial-driver"
KEYS = {"driver": "serial-text", "port": "loop://", "sfreq": 250, "n_channels": 2}


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Writes the metadata that pip would."""

    def install(package, entry_points):
        folder = tmp_path / package / f"{package}-1.0.dist-info"
        folder.mkdir(parents=True)
        (folder / "METADATA").write_text(f"Name: {package}\nVersion: 1.0\n")
        lines = [f"{name} = {value}" for name, value in entry_points.items()]
        (folder / "entry_points.txt").write_text("\n".join(["[dyadlink.amplifiers]", *lines]))
        monkeypatch.syspath_prepend(folder.parent)
        return folder.parent

    project = tomllib.loads((EXAMPLE / "pyproject.toml").read_text())["project"]
    install("example", project["entry-points"]["dyadlink.amplifiers"])
    monkeypatch.syspath_prepend(EXAMPLE)
    monkeypatch.setattr("sys.dont_write_bytecode", True)
    return install


def test_the_example_gives_volts_names_markers_and_its_losses(install):
    readings = []

    def has_all():
        readings.extend(filter(None, [device.poll()]))
        return sum(reading.data.shape[1] for reading in readings) == 4

    with socket.create_server(("127.0.0.1", 0)) as server:
        port = f"socket://127.0.0.1:{server.getsockname()[1]}"
        device = open_keys(**KEYS | {"port": port}, units="0.5 µV", ch_names=["C3", "C4"])
        with server.accept()[0] as board:
            board.sendall(b"3,9,9\n4,2,-2\r\n#go\n5,4,-4\n6,x\n9,6,-6\n10,8,-8\n")
            wait_for(has_all, "four samples")
            device.close()
    assert [(c.name, c.unit) for c in device.layout.channels] == [("C3", "volts"), ("C4", "volts")]
    volts = np.hstack([reading.data for reading in readings])
    np.testing.assert_allclose(volts, np.outer([1, -1], [1, 2, 3, 4]) * 1e-6)
    assert [(r.lost, r.data[0, 0]) for r in readings if r.lost] == [(3, pytest.approx(3e-6))]
    assert [text for reading in readings for _, text in reading.markers] == ["go"]


@pytest.mark.parametrize(
    ("keys", "sentence"),
    [
        (KEYS | {"buad": 9600}, 'unknown key "buad". Did you mean "baud"'),
        (KEYS | {"unit": "uV"}, 'Did you mean "units"'),
        (KEYS | {"sfreq": "fast"}, 'sfreq is "fast".* number'),
        (KEYS | {"n_channels": 2000}, "limit of 1024 channels"),
        (KEYS | {"port": "no such port"}, "Plug the board in"),
        ({"driver": "serial-text"}, "key port is missing"),
        ({"driver": "serial-txt"}, 'no driver "serial-txt" on this .* mean "serial-text"'),
    ],
)
def test_a_mistake_in_its_table_is_named(install, keys, sentence):
    with pytest.raises(DyadlinkError, match=f'^Amplifier "eeg" at lab: .*{sentence}'):
        open_keys(**keys)


def test_a_site_loads_a_session_whose_other_drivers_it_lacks():
    theirs = {"driver": "FieldLine", "chassis": [1, 2], "delay_ms": 3}
    session = session_of(opm=theirs, cap={"driver": "brainflow", "board": "from the future"})
    assert session.sites["lab"].amplifiers["opm"].delay_ms == 3


def test_a_broken_or_doubled_driver_gives_one_sentence(install):
    install("faulty", {"absent": "no_such_module:X", "hollow": "fractions:Fraction"})
    install("rival", {"serial-text": "other:SerialText"})
    for driver, sentence in [
        ("absent", "ModuleNotFoundError.* properly installed"),
        ("hollow", "gave no device"),
        ("serial-text", "SerialText and by other:SerialText. Uninstall"),
    ]:
        with pytest.raises(DyadlinkError, match=sentence):
            open_keys(driver=driver)


def test_paths_count_from_the_session_file_and_known_units_are_not_scaled_twice(install, tmp_path):
    (install("kept", {"kept": "kept_driver:Kept"}) / "kept_driver.py").write_text(
        "from pathlib import Path\n"
        "from dyadlink import Channel, Layout\n"
        "class Kept:\n"
        "    layout = Layout(100.0, (Channel('Cz', 'eeg', 'volts'),))\n"
        "    def __init__(self, setup: Path, stop): self.setup, self.stop = setup, stop\n"
        "    def poll(self): pass\n"
        "    def close(self): pass\n"
    )
    device = open_keys(folder=tmp_path, driver="kept", setup="cap.xml")
    assert (device.setup, device.stop.is_set()) == (tmp_path / "cap.xml", False)
    with pytest.raises(DyadlinkError, match='delivers "Cz" in volts by itself'):
        open_keys(driver="kept", setup="cap.xml", units="uV")


def test_units_apply_to_a_driver_whose_attributes_are_named_like_ours(install):
    (install("alike", {"alike": "alike_driver:Alike"}) / "alike_driver.py").write_text(
        "import numpy as np\n"
        "from dyadlink import Channel, Layout, Reading\n"
        "class Alike:\n"
        "    layout = Layout(100.0, (Channel('Cz', 'eeg', 'unknown'),))\n"
        "    info, scales, remarks = None, np.ones(1), []\n"
        "    def poll(self): return Reading(np.array([[3.0]]))\n"
        "    def close(self): pass\n"
    )
    assert open_keys(driver="alike", units="uV").poll().data[0, 0] == pytest.approx(3e-6)
