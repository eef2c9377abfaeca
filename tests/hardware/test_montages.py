"""Which cap's positions a channel gets, and a lab's own files of positions."""

import json

import mne
import numpy as np
import pytest

from dyadlink.errors import DyadlinkError
from dyadlink.hardware.channels import guess_positions
from dyadlink.hardware.montages.builtin import builtin_montage
from dyadlink.hardware.montages.placing import guess_montage, place_electrodes
from dyadlink.hardware.scaled_source import ScaledSource
from dyadlink.signals import Channel, Layout

BANKS = [f"{bank}{number}" for bank in "ABCDEFGH" for number in range(1, 33)]
EGI = [f"E{number}" for number in range(1, 258)]
# Theta and phi in degrees.
ANGLES = {"Fp1": (-90, -72), "F4": (60, 51), "T7": (-89.5, 0), "T8": (89.5, 0), "Oz": (90, -90)}
THETA, PHI = np.radians(list(ANGLES.values())).T
TRUE = 0.095 * np.c_[np.sin(THETA) * np.cos(PHI), np.sin(THETA) * np.sin(PHI), np.cos(THETA)]
NOSE_FIRST = TRUE[:, [1, 0, 2]] * [1, -1, 1]


def locations(info):
    return np.array([channel["loc"][:3] for channel in info["chs"]])


def placed(names, montage):
    info = mne.create_info(list(names), 100, "eeg")
    placement = place_electrodes(info, montage)
    return locations(info), placement


def as_mne_places(cap):
    montage = builtin_montage(cap)
    return locations(mne.create_info(montage.ch_names, 100, "eeg").set_montage(montage))


def eeg(names):
    return tuple(Channel(name, "eeg", "volts") for name in names)


@pytest.mark.parametrize(
    ("names", "cap"),
    [
        *((BANKS[:count], f"biosemi{count}") for count in (32, 64, 128, 160)),
        ([f"1-{name}" for name in BANKS[:64]], "biosemi64"),
        (EGI[:32], "GSN-HydroCel-32"),
        (EGI[:129], "GSN-HydroCel-129"),
        ([*EGI[:64], "VREF"], "GSN-HydroCel-65_1.0"),
    ],
)
def test_a_whole_cap_of_numbered_sockets_gets_that_caps_positions(names, cap):
    true = as_mne_places(cap)[: len(names)]
    positions, placement = placed(names, cap)
    np.testing.assert_allclose(positions, true, atol=1e-6)
    assert placement == ([], [])

    source = ScaledSource(Layout(100, eeg(names)), None, np.ones(len(names)))
    guess_positions(source)
    np.testing.assert_allclose([one.loc[:3] for one in source.layout.channels], true, atol=1e-6)
    assert (source.interpretation.montage, source.interpretation.is_montage_guessed) == (cap, True)


@pytest.mark.parametrize("names", [BANKS[:63], BANKS[:96], BANKS[64:128], EGI[:40], ["1", "Cz"]])
def test_no_cap_is_guessed_from_a_part_of_its_names(names):
    assert guess_montage(eeg(names)) is None


def test_standard_names_are_known_through_what_programs_add_to_them():
    names = ["EEG Fp1-Ref", "FP2", "Cz..", "EEG.AF3", "C3", "A1"]
    plain, _ = placed(["Fp1", "Fp2", "Cz", "AF3", "C3", "A1"], "standard_1005")
    np.testing.assert_array_equal(placed(names, guess_montage(eeg(names)))[0], plain)


@pytest.mark.parametrize(
    ("count", "montage"), [(64, "standard_1020"), (128, "standard_1005"), (128, "biosemi64")]
)
def test_sockets_are_not_taken_for_the_standard_places_of_the_same_name(count, montage):
    with pytest.raises(DyadlinkError, match=f'montage = "biosemi{count}"'):
        placed(BANKS[:count], montage)


def test_a_montage_of_a_larger_cap_than_the_labels_imply_is_used_with_a_warning():
    positions, placement = placed(BANKS[:64], "biosemi128")
    np.testing.assert_allclose(positions, as_mne_places("biosemi128")[:64], atol=1e-6)
    assert 'montage = "biosemi64"' in placement.remarks[0]


def table(header, numbers, row="{name},{0:.6f},{1:.6f},{2:.6f}", names=ANGLES):
    rows = [row.format(*one, name=name) for name, one in zip(names, numbers, strict=True)]
    return "\n".join([header, *rows, ""])


XYZ = table("name,x,y,z", TRUE)
THETA_PHI = table("Site\tTheta\tPhi", ANGLES.values(), "{name}\t{0}\t{1}")
SFP = table("", 100 * TRUE, "{name} {0:.4f}\t{1:.4f}  {2:.4f}")
# Each file's text, and how many things must be said to be guessed.
FILES = {
    "plain.csv": (XYZ, 0),
    "decimal-comma.txt": (THETA_PHI.replace(".", ","), 0),
    "minus-and-quotes.txt": (THETA_PHI.replace("-", "\u2212").replace("T7", '"T7"'), 0),
    "by-eye.txt": (THETA_PHI.replace("F4\t", "F4\t\t").replace("T8\t89.5\t", "T8 89.5  "), 0),
    "phi-first.txt": (table("Cap\n\nphi label theta", ANGLES.values(), "{1} {name} {0}"), 0),
    "no-header.txt": (THETA_PHI.partition("\n")[2], 1),
    "y-first.tsv": (table("y\tx\tz\tLabel", TRUE, "{1}\t{0}\t{2}\t{name}"), 0),
    "no-header.csv": (XYZ.partition("\n")[2], 1),
    "own-header.csv": (table("Kanal,Ort Y,Ort X,Ort Z", TRUE[:, [1, 0, 2]]), 1),
    "bids.tsv": ((XYZ + "VEOG,n/a,n/a,n/a\n").replace(",", "\t"), 0),
    "stated-mm.csv": (table("name,X (mm),Y (mm),Z (mm)", 1000 * TRUE), 0),
    "mm.csv": (table("name,x,y,z", 1000 * TRUE), 1),
    "cm.csv": (table("name,x,y,z", 100 * TRUE).replace(",", ";").replace(".", ","), 1),
    "nose-first.csv": (table("name,x,y,z", NOSE_FIRST), 1),
    "eeglab.xyz": (table("", NOSE_FIRST / 0.095, "1\t{0}\t{1}\t{2}\t  {name}"), 3),
    "decimal-comma.sfp": (SFP.replace(".", ",").replace("-", "\u2212"), 0),
}


@pytest.mark.parametrize("name", FILES)
def test_a_file_of_positions_is_read_however_it_was_typed(tmp_path, name):
    text, n_guesses = FILES[name]
    (tmp_path / name).write_text(text, encoding="utf-8")
    positions, placement = placed(ANGLES, tmp_path / name)
    np.testing.assert_allclose(positions, TRUE, atol=1e-5)
    assert (len(placement.guesses), placement.remarks) == (n_guesses, [])


@pytest.mark.parametrize(
    ("name", "text", "sentence"),
    [
        ("a.txt", THETA_PHI.replace("60", "6O"), 'Line 3 .* theta "6O"'),
        ("a.txt", THETA_PHI.replace("60", "n/a"), "Line 3 .* theta and phi"),
        ("a.txt", table("n theta phi", np.c_[THETA, PHI], "{name} {0} {1}"), "radians"),
        ("a.csv", XYZ + "T7,0,0,0.09", 'Line 7 .* "T7" another position than line 4'),
        ("a.csv", XYZ + "Cz,0,0,95", 'Line 7 .* "Cz" 95 from'),
        ("a.csv", XYZ.replace(".", ","), "Line 2 .* more cells"),
        ("a.csv", XYZ.partition("\n")[2].replace(".", ","), "Line 1 .* more numbers"),
        ("a.csv", XYZ.replace(",z", ",height"), "no column z"),
        ("a.csv", "name,x,y,z\nCz,n/a,n/a,n/a", "no electrode with a position"),
        ("a.sfp", SFP + "Cz 0 O 9", 'Line 7 .* "O"'),
        ("a.loc", "1 -18 0.5 Fp1\n2 18 Fp2", "Line 2 .* 3 values"),
    ],
)
def test_a_fault_in_a_file_of_positions_is_named(tmp_path, name, text, sentence):
    (tmp_path / name).write_text(text)
    with pytest.raises(DyadlinkError, match=sentence):
        placed(ANGLES, tmp_path / name)


def test_a_mirrored_cap_is_warned_of(tmp_path):
    (tmp_path / "a.csv").write_text(table("name,x,y,z", TRUE * [-1, 1, 1]))
    assert len(placed(ANGLES, tmp_path / "a.csv")[1].remarks) == 1


def test_where_names_say_nothing_fiducials_or_a_bids_sidecar_give_the_axes(tmp_path):
    names = EGI[:5]
    text = table("name,x,y,z", 100 * NOSE_FIRST, names=names)
    (tmp_path / "a.csv").write_text(text + "NAS,9,0,0\nLPA,0,8,0\nRPA,0,-8,0")
    (tmp_path / "sub-1_electrodes.tsv").write_text(text.replace(",", "\t"))
    sidecar = {"EEGCoordinateSystem": "CTF", "EEGCoordinateUnits": "cm"}
    (tmp_path / "sub-1_coordsystem.json").write_text(json.dumps(sidecar))
    for name, n_guesses in (("a.csv", 1), ("sub-1_electrodes.tsv", 0)):
        positions, placement = placed(names, tmp_path / name)
        np.testing.assert_allclose(positions, TRUE, atol=1e-5)
        assert len(placement.guesses) == n_guesses


def test_eeglabs_ced_is_read_with_its_axes_and_its_channels_without_a_place(tmp_path):
    lines = ["Number\tlabels\ttheta\tradius\tX\tY\tZ\tsph_theta\tsph_phi\tsph_radius\ttype\t"]
    for number, (name, (x, y, z)) in enumerate(zip(ANGLES, 1000 * NOSE_FIRST, strict=True), 1):
        lines.append(f"{number}\t{name}\t  18\t0.5\t{x:8.3f}\t{y:8.3f}\t{z:8.3f}\t0\t0\t95\t   \t")
    lines.append("6\tVEOG" + "\t   " * 8 + "\tEOG\t")
    (tmp_path / "cap.ced").write_text("\n".join(lines))
    np.testing.assert_allclose(placed(ANGLES, tmp_path / "cap.ced")[0], TRUE, atol=1e-5)
