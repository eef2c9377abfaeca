"""The cache gives back what it was given, and runs nothing that it finds in its folder."""

import os
import pickle
import zipfile

import numpy as np
import pytest

from dyadlink.analysis_offline.cache import STRUCTURE, Cache
from dyadlink.analysis_offline.cleaning import Cleaned, CleaningLog
from dyadlink.signals import Channel

CLEANED = Cleaned(
    channels=(
        Channel("Cz", "eeg", "volts", (0.0, np.nan, 0.1)),
        Channel("脳", "mag", "T", bad=True),
    ),
    data=np.array([[1e-13, np.nan], [np.inf, -2]], np.float32),
    gaps=[(0.1, 1 / 3)],
    log=CleaningLog(components={"ocular": 2}, notes=["P\udce4ivi.fif is not valid Unicode."]),
)


class MakesFolder:
    """Whoever unpickles it makes an empty folder."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def get(folder):
    """Returns the result, and whether it had to be computed."""
    calls = []

    def compute():
        calls.append(1)
        return CLEANED

    return Cache(folder).get(("a", 1), Cleaned, compute), bool(calls)


def test_a_result_comes_back_with_its_types_and_every_digit(tmp_path):
    assert get(tmp_path)[1]
    stored, is_computed = get(tmp_path)
    assert not is_computed
    assert repr(stored) == repr(CLEANED)
    assert stored.data.tobytes() == CLEANED.data.tobytes()
    assert Cache(tmp_path).get(("a", 2), int, lambda: 7) == 7


def as_pickle(path, payload):
    path.write_bytes(pickle.dumps(payload))


def as_object_array(path, payload):
    with np.load(path) as archive:
        members = {name: np.array([payload]) for name in archive}
        members[STRUCTURE] = archive[STRUCTURE]
    np.savez(path, **members)


def as_pickled_member(path, payload):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(STRUCTURE, pickle.dumps(payload))


def cut_short(path, _):
    path.write_bytes(path.read_bytes()[:-40])


def with_another_sample(path, _):
    path.write_bytes(path.read_bytes().replace(CLEANED.data.tobytes(), bytes(16)))


@pytest.mark.parametrize(
    "spoil", [as_pickle, as_object_array, as_pickled_member, cut_short, with_another_sample]
)
def test_a_pickle_or_a_damaged_file_is_not_loaded_and_the_step_is_computed_again(tmp_path, spoil):
    get(tmp_path)
    (path,) = filter(os.path.isfile, tmp_path.rglob("*"))
    spoil(path, MakesFolder(tmp_path / "unpickled"))
    result, is_computed = get(tmp_path)
    assert not (tmp_path / "unpickled").exists()
    assert is_computed
    assert result is CLEANED
    assert not get(tmp_path)[1]


def test_a_cache_that_cannot_be_written_costs_no_result(tmp_path):
    (tmp_path / "file").touch()
    assert get(tmp_path / "file")[0] is CLEANED
