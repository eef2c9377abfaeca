"""Both recipes on one simulated study of 15 dyads, with short turns and few channels."""

import json
import shutil

import mne
import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster

from dyadlink.analysis_offline import session_data
from dyadlink.analysis_offline.run import ProgressCallbacks, StudyAnalysis
from dyadlink.analysis_offline.settings import StudyCleaning, StudySettings
from dyadlink.analysis_offline.suppression import participant
from dyadlink.cli.export import export
from rig.commands import run_dyadlink
from rig.lab import DYADLINK
from rig.page import Page

pytestmark = pytest.mark.slow

ENTRAINMENT = ["--recipe", "entrainment", "--no-clean"]
QUICK = {"cleaning": StudyCleaning(is_on=False), "bands": ("theta",), "features": ("envelope",)}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study") / "study"
    run_dyadlink("simulate", folder, "--dyads", 15, "--seconds", 8, "--channels", 8)
    return folder


@pytest.fixture(scope="module")
def truth(study):
    return json.loads((study / "truth.json").read_text())


def read(folder, name):
    return pd.read_csv(folder / f"{name}.tsv", sep="\t", na_values="n/a")


def check_figures(folder, page):
    """Each picture has a file of its own, which its caption names, with TrueType text."""
    files = list((folder / "figures").iterdir())
    assert len(files) == len(page.pictures)
    for file in files:
        assert f"figures/{file.name}" in page.text
        assert file.read_bytes().startswith(b"%PDF")
        assert b"/FontFile2" in file.read_bytes()


def some(study, folder, count):
    for dyad in sorted(study.glob("dyad*"))[:count]:
        shutil.copytree(dyad, folder / dyad.name)
    return folder


def analyse(path, output, recipe="entrainment", **settings):
    said = []
    listeners = ProgressCallbacks(lambda *_: None, said.append, said.append)
    report = StudyAnalysis(
        path, StudySettings(recipe, **settings), output / "cache", 1, listeners
    ).run(output)
    return report.parent, " ".join(said)


def test_direct_coupling_is_pure_and_what_speech_drives_is_put_down_to_speech(study, truth, lab):
    said = run_dyadlink("analyze", study, *ENTRAINMENT, "--jobs", 1, "--output", lab.folder)
    pairs = read(lab.folder, "interbrain")
    direct, driven = (
        (pairs.band == own["band"])
        & pairs.listener_channel.isin(own["channels"])
        & pairs.speaker_channel.isin(own["channels"])
        for own in (truth["direct_coupling"], truth["speech_driven_coupling"])
    )
    assert pairs.significant[direct].mean() > 0.9
    assert pairs.pure[direct].mean() > 0.6
    assert pairs.significant[driven].mean() > 0.8
    assert not pairs.pure[driven].any()
    assert pairs.pure[~direct].sum() <= 0.1 * pairs.significant.sum()
    assert f"speech does not explain {pairs.pure.sum()}" in said
    page = Page(lab.folder / "report.html")
    assert len(page.pictures) == 6
    check_figures(lab.folder, page)
    assert "With simulated data" in said
    assert "In every session, these were simulated" in page.text
    assert "F(3, 11)" in page.text
    assert page.after("dyad07", "p1", "p2") == [["yes", "5", "8.0", "100"]]

    listeners, speakers, overall, n, plv, _, _, highest_t = page.after("beta")[0]
    for channel in truth["direct_coupling"]["channels"]:
        assert channel in listeners
        assert channel in speakers
    by_case = read(lab.folder, "cases").query("band == 'beta'")
    assert float(overall) == pytest.approx(by_case.real.mean(), abs=6e-4)
    beta = pairs.query("band == 'beta' and significant == 1")
    best = beta.loc[beta.t.idxmax()]
    assert [n, plv, highest_t] == [str(len(beta)), f"{beta.plv.mean():.3f}", f"{best.t:.2f}"]
    ((*_, t, df, _),) = page.after("beta", best.listener_channel, best.speaker_channel)
    assert (t, df) == (highest_t, "14")
    ((channels, *_),) = page.after("speaker", "delta")
    assert all(channel in channels for channel in truth["speech_driven_coupling"]["channels"])


def test_the_planted_trf_is_found_in_listening_and_bayes_favours_none_in_speaking(
    study, truth, lab
):
    options = ["--bands", "theta", "--features", "envelope", "--no-clean", "--permutations", 60]
    options += ["--conditions", "listening,speaking,silence", "--output", lab.folder]
    said = run_dyadlink("analyze", study, "--recipe", "suppression", "--jobs", 2, *options)
    assert "no channel can pass the paper's shuffling test, which needs 160" in said
    trf = mne.read_evokeds(lab.folder / "trf-ave.fif", "listening/envelope/theta", verbose="error")
    kernel = np.pad(truth["listening_trf"]["kernel"], 500)
    planted = mne.filter.filter_data(kernel, 128, 4, 8, phase="minimum-half", verbose="error")
    assert np.corrcoef(trf.data[0], planted[501:578])[0, 1] > 0.9
    listening, speaking, silence = mne.read_evokeds(
        lab.folder / "zero-phase-trf-ave.fif",
        [f"{condition}/envelope/theta" for condition in ("listening", "speaking", "silence")],
        verbose="error",
    )
    _, latency_s, height = listening.get_peak(return_amplitude=True)
    assert latency_s == pytest.approx(0.125, abs=0.008)
    assert height > 4 * abs(speaking.data).max()
    assert height > 4 * abs(silence.data).max()

    means = read(lab.folder, "contrasts").query("channel == 'mean' and against == 'silence'")
    factors = dict(zip(means.condition, means.log10_bf10, strict=True))
    assert factors["listening"] > 2
    assert factors["speaking"] < 0
    tests = read(lab.folder, "significance")
    passed = (tests.p_shifted_corrected < 0.05).groupby([tests.condition, tests.participant]).any()
    assert passed["listening"].all()
    assert passed["speaking"].sum() <= 4
    lagged = read(lab.folder, "lagged_plv").query("condition == 'listening'")
    assert lagged.groupby("lag_s").plv.mean().idxmax() == pytest.approx(0.125, abs=0.03)
    page = Page(lab.folder / "report.html")
    check_figures(lab.folder, page)
    assert "With simulated data" in page.text
    assert " while listening and " in said


def test_bad_recordings_are_named_first_and_do_not_cost_the_rest(study, tmp_path):
    folder = some(study, tmp_path / "study", 3)
    (folder / "dyad01/lab.xdf").write_bytes(b"XDF:" + bytes(100))
    (folder / "dyad02").rename(folder / "<b>=2")
    (folder / "<b>=2/lab_spoken-by-p2.wav").unlink()
    out, said = analyse(folder, tmp_path / "out", cleaning=StudyCleaning(is_on=False))
    before, _, after = said.partition("Found 2 participants in 1 session")
    page = Page(out / "report.html")
    for text in (before, page.text):
        assert "dyad01" in text
        assert "<b>=2 is left out. For p1: There is no audio that they heard" in text
    assert "A test needs 3 dyads, and this study has 1" in after
    assert "The full model needs 5 dyads, and this study has 1." in page.text
    assert "a band: not computed" in page.text
    assert page.after("beta")[0][3] == "not computed"
    assert set(read(out, "cases").dyad) == {"dyad03"}


def test_a_run_resumes_and_a_change_redoes_only_what_depends_on_it(study, tmp_path, monkeypatch):
    folder = some(study, tmp_path / "study", 1)
    calls = []

    def count(module, name):
        real = getattr(module, name)

        def counted(*arguments):
            calls.append(name)
            if (
                name == "PermutationTest"
                and len(calls) == 3
                and not (tmp_path / "out/report.html").exists()
            ):
                raise KeyboardInterrupt
            return real(*arguments)

        monkeypatch.setattr(module, name, counted)

    def steps(**settings):
        del calls[:]
        settings |= QUICK | {"conditions": ("listening",)}
        return analyse(folder, tmp_path / "out", "suppression", **settings)[0].name, calls

    for step in (
        (session_data, "clean"),
        (participant, "cross_validate"),
        (participant, "PermutationTest"),
    ):
        count(*step)
    monkeypatch.setattr(
        "dyadlink.analysis_offline.suppression.report.SuppressionReport.sections", lambda _: []
    )
    with pytest.raises(KeyboardInterrupt):
        steps(permutations=20)
    assert steps(permutations=20) == (
        "out",
        ["PermutationTest", "clean", "cross_validate", "PermutationTest"],
    )
    assert steps(permutations=20) == ("run-2", [])
    assert read(tmp_path / "out", "significance").equals(
        read(tmp_path / "out/run-2", "significance")
    )
    assert steps(permutations=30) == ("run-3", ["PermutationTest"] * 2)
    (folder / "dyad01/lab_spoken-by-p1.wav").touch()
    assert steps(permutations=30)[1] == ["clean", "cross_validate", "PermutationTest"] * 2


def test_a_simulated_session_is_cleaned_of_what_is_planted_and_replays(study, truth, lab):
    out, _ = analyse(
        study / "dyad01",
        lab.folder / "out",
        "suppression",
        permutations=5,
        bands=("theta",),
        conditions=("listening",),
    )
    cleaning = read(out, "cleaning")
    assert cleaning.interpolated[1] == truth["dyads"]["dyad01"]["bad_channels"]["p2"][0]
    assert (cleaning.ocular >= 1).all()
    assert (read(out, "scores").groupby("feature").r.mean() > [0.2, 0.1, 0.05, 0]).all()
    run_dyadlink("replay", study / "dyad01", "--duration", 15, "--output", lab.folder)
    assert "speaker" in set(read(lab.folder / "results", "roles").source_role)


# It is last, so that it runs when cores are idle: a cluster has time limits of its own.
def test_a_bids_export_and_a_dask_cluster_give_the_numbers_of_the_recordings(study, lab):
    recordings = some(study, lab.folder / "three", 3)
    here, _ = analyse(recordings, lab.folder / "here", cleaning=StudyCleaning(is_on=False))
    for dyad in recordings.iterdir():
        export([dyad], lab.folder / "bids", "bids", line_freq=50)
    exported, _ = analyse(
        lab.folder / "bids", lab.folder / "b", cleaning=StudyCleaning(is_on=False)
    )
    np.testing.assert_allclose(*(read(f, "interbrain").real for f in (here, exported)), atol=2e-3)
    assert len(json.loads((exported / "analysis.json").read_text())["simulated"]) == 3

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 2}
    with LocalCluster(n_workers=1, scheduler_port=0, **options) as cluster:
        there = ["--cluster", cluster.scheduler_address, "--output", lab.folder / "there"]
        lab.start([*DYADLINK, "analyze", recordings, *ENTRAINMENT, *there]).wait_to_end(0, 900)
        assert cluster.scheduler.n_tasks >= 6
    assert read(here, "interbrain").equals(read(lab.folder / "there", "interbrain"))
