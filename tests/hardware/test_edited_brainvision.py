"""BrainVision headers and markers as people and their scripts have changed them."""

import re

import numpy as np
import pytest

from dyadlink.hardware.files.mne_file import MneFile
from rig.vendor_files import brainvision, played, ramp


def edited(path, pattern, replacement):
    text, count = re.subn(pattern, replacement, path.read_text(encoding="utf-8"))
    assert count
    path.write_text(text, encoding="utf-8")
    return path


def test_channels_of_one_name_are_numbered(tmp_path):
    source = MneFile(edited(brainvision(tmp_path), "=Fz,", "=Cz,"))
    assert [channel.name for channel in source.layout.channels] == ["Cz-0", "Cz-1"]
    np.testing.assert_allclose(played(source), ramp(300), atol=1e-3)
    assert 'several channels named "Cz"' in source.remarks[0]


@pytest.mark.parametrize("resolution", ["0,5,µV", "0,5", "5,0e-4,mV"])
def test_a_resolution_may_have_a_decimal_comma(tmp_path, resolution):
    source = MneFile(edited(brainvision(tmp_path), r"0\.1,µV", resolution))
    np.testing.assert_allclose(played(source), 5 * ramp(300), atol=1e-2)


def test_a_markers_position_may_be_any_number(tmp_path):
    lines = ["Comment,a,1.290000e+02,1,0", "Comment,b,200.5,1.0,0", "Comment,c,NaN,1,0"]
    source = MneFile(brainvision(tmp_path, markers=lines))
    assert source.markers == [(128, "Comment/a"), (pytest.approx(199.5), "Comment/b")]
    assert "1 marker with no position" in source.remarks[0]


@pytest.mark.parametrize(
    ("n_held", "said"), [(7, "1 channel more"), (5, "1 channel fewer"), (6, "")]
)
def test_a_wrong_count_of_channels_shows_in_the_samples_when_the_size_fits(tmp_path, n_held, said):
    path = brainvision(tmp_path, data=np.ones((6, 10)), names=[f"E{at}" for at in range(6)])
    walks = np.random.default_rng(0).normal(size=(600, n_held)).cumsum(axis=0)
    walks.astype("<f4").tofile(path.with_suffix(".eeg"))
    remarks = MneFile(path).remarks
    assert [said in remark for remark in remarks] == [True] * bool(said)
