"""Two participants never pass for coupled because they were given one person's data."""

import mne
import numpy as np
import pytest
import soundfile
from scipy.signal import resample_poly

import dyadlink
from dyadlink.analysis_offline.sources.discovery import find_study
from dyadlink.errors import DyadlinkError
from dyadlink.notices import Code
from dyadlink.replaying.session_file import from_session
from dyadlink.results.evaluation import Evaluation
from rig.commands import run_dyadlink
from rig.sources import session_of
from rig.studies import assessed

SFREQ = 250
SECONDS = 6
ONE_HOP_A_SECOND = {"hop_s": 1, "bands": {"alpha": [9, 12]}}


@pytest.fixture(scope="module")
def people(data):
    """Eight channels of each of two strangers, as (channels, samples) at `SFREQ`."""
    raws = [mne.io.read_raw(path, verbose="error") for path in sorted(data.glob("strangers/*.edf"))]
    eeg = [raw.get_data(range(8), 0, 1000 * (SECONDS + 2)) for raw in raws]
    return [resample_poly(one, 1, 4, axis=1, padtype="line")[:, SFREQ:-SFREQ] for one in eeg]


def with_two_flat(eeg):
    return np.vstack([np.full((2, eeg.shape[1]), 1e-3), eeg[2:]])


# What the second participant is given, its rate, and whether it is the first one's.
GIVEN = {
    "a copy": (lambda one, _: one, SFREQ, True),
    "in another unit, inverted": (lambda one, _: -0.1 * one, SFREQ, True),
    "in another order": (lambda one, _: one[::-1], SFREQ, True),
    "its last channels": (lambda one, _: one[5:], SFREQ, True),
    "rounded to 0.1 uV": (lambda one, _: one.round(7), SFREQ, True),
    "resampled": (lambda one, _: resample_poly(one, 2, 1, axis=1, padtype="line"), 500, True),
    "a stranger's": (lambda _, other: other, SFREQ, False),
    "a stranger's, flat alike": (lambda _, other: with_two_flat(other), SFREQ, False),
    "a stranger's, much coupled": (lambda one, other: other + one, SFREQ, False),
}


def saved(path, eeg, sfreq=SFREQ):
    info = mne.create_info([f"c{row}" for row in range(len(eeg))], sfreq, "eeg")
    mne.io.RawArray(eeg, info, verbose="error").save(path, verbose="error")
    return path


def study(folder, *rows):
    noise = np.random.default_rng(0).normal(0, 0.1, 1000 * SECONDS)
    soundfile.write(folder / "talk.wav", noise, 1000)
    lines = ["heard,dyad,participant,brain,channels", *(f"talk.wav,{row}" for row in rows)]
    (folder / "study.csv").write_text("\n".join(lines))
    return find_study(folder, lambda *_: None)


def warnings_of(source):
    return [one for one in source.notices.drain() if one.code is Code.SIGNALS_IDENTICAL]


@pytest.mark.parametrize("what", GIVEN)
def test_the_engine_python_and_analyze_find_the_same_samples(people, tmp_path, what):
    make, sfreq, is_same = GIVEN[what]
    first = with_two_flat(people[0])
    second = make(first, people[1])
    paths = {"p1": saved(tmp_path / "a_raw.fif", first)}
    paths["p2"] = saved(tmp_path / "b_raw.fif", second, sfreq)

    tables = {name: {"driver": "file", "path": path} for name, path in paths.items()}
    source = from_session(session_of(**tables), None)
    evaluation = Evaluation(source.analysis, source.layout, source.notices)
    for step in source.steps():
        evaluation.run(step.hops)
    warnings = warnings_of(source)
    assert [(one.participant, one.subject) for one in warnings] == [("p1", "p2")] * is_same

    brains = {"p1": (first, SFREQ), "p2": (second, sfreq)}
    notes = dyadlink.run_engine(brains, analysis=ONE_HOP_A_SECOND).notes
    assert all(warning.message in notes for warning in warnings)

    (session,) = study(tmp_path, "1,p1,a_raw.fif", "1,p2,b_raw.fif").sources
    participants = assessed(session).participants.values()
    assert [bool(participant.unusable) for participant in participants] == [is_same] * 2


@pytest.mark.parametrize(("channels", "is_shared"), [("c3..c7", True), ("c4..c7", False)])
def test_ranges_that_overlap_in_one_file_are_found_under_any_path(
    people, tmp_path, channels, is_shared
):
    path = saved(tmp_path / "both_raw.fif", np.vstack([people[0][:4], people[1][4:]]))
    (tmp_path / "sub").mkdir()
    other_path = tmp_path / "sub/../both_raw.fif"

    session = session_of(
        p1={"driver": "file", "path": path}, p2={"driver": "file", "path": other_path}
    )
    for name, own in (("p1", "c0..c3"), ("p2", channels)):
        participant = session.participants[name]
        session.participants[name] = participant.model_copy(update={"channels": (own,)})
    assert len(warnings_of(from_session(session, None))) == is_shared

    (listed,) = study(tmp_path, f"1,p1,{path},c0..c3", f"1,p2,{other_path},{channels}").sources
    if is_shared:
        with pytest.raises(DyadlinkError, match='p1 and p2 would share channel "c3"'):
            listed.open(128)
    else:
        assert not any(one.unusable for one in assessed(listed).participants.values())


def test_a_row_that_was_copied_into_another_dyad_is_named(tmp_path):
    rows = ["1,A,a.edf", "1,B,b.edf", "2,A,c.edf", "2,B,b.edf", "3,A,a.edf,Cz_2"]
    (warning,) = study(tmp_path, *rows).warnings
    assert warning.startswith("2: B has the data in")


def test_a_check_of_a_study_does_not_pass_a_renamed_copy(people, tmp_path):
    for name in "ab":
        saved(tmp_path / f"{name}_raw.fif", people[0])
    study(tmp_path, "1,p1,a_raw.fif", "1,p2,b_raw.fif")
    options = ["--recipe", "suppression", "--conditions", "always", "--check", "--jobs", 1]
    said = run_dyadlink("analyze", tmp_path, *options, code=1)
    assert "Found 0 participants" in said
    assert "Too little of p2 is usable. The EEG or MEG of p2 has the same samples" in said
