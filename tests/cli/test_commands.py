"""What a user reads when something is wrong: one sentence, and no traceback."""

import os
import re
import subprocess
import sys
from pathlib import Path

import mne
import numpy as np
import pytest
import soundfile
import zmq

from dyadlink.cli import run_command
from dyadlink.streaming.transport.keys import read_keys
from rig.commands import run_dyadlink
from rig.lab import DYADLINK, SIMULATED, read_summary, read_table


def test_keygen_prints_only_the_public_key_and_never_overwrites(lab):
    path = lab.folder / "new.key"
    printed = subprocess.run(
        [*DYADLINK, "keygen", path], capture_output=True, text=True, check=True
    )
    secret = read_keys(path).secret
    assert printed.stdout == zmq.curve_public(secret.encode()).decode() + "\n"
    assert os.name == "nt" or path.stat().st_mode & 0o777 == 0o600
    assert "exists and is left as it is" in run_dyadlink("keygen", path, code=1)
    assert read_keys(path).secret == secret


@pytest.mark.parametrize(
    "module", ["dyadlink.cli.sessions, dyadlink.cli.controls", "dyadlink.site.audio.process"]
)
def test_help_and_the_audio_process_import_nothing_heavy(module):
    code = f"import sys, {module}; print(sorted({{'mne', 'scipy', 'mne_lsl'}} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"


@pytest.mark.parametrize("module", ["dyadlink.errors", "typer", "dyadlink.cli.studies"])
def test_ctrl_c_while_the_command_loads_ends_it_without_a_traceback(module):
    code = f"""if True:
        import sys
        class Presser:
            def find_spec(self, name, *_):
                if name == {module!r}:
                    raise KeyboardInterrupt
        sys.meta_path.insert(0, Presser())
        from dyadlink.cli import main
        main()"""
    ended = subprocess.run([sys.executable, "-c", code, "--help"], capture_output=True, text=True)
    assert (ended.returncode, ended.stdout, ended.stderr) == (130, "", "")


@pytest.mark.parametrize(
    ("change", "sentence"),
    [
        ({"--site": "A lab"}, 'has no site "A lab". Use one of: a, b.'),
        ({"--key": "session.toml"}, "is not a key file"),
        ({"--key": "nowhere.key"}, "No such file or directory"),
        ({"--duration": "0"}, "--duration is 0"),
        ({"--output": "a.key"}, "Cannot write to"),
    ],
)
def test_run_names_a_wrong_argument(lab, monkeypatch, change, sentence):
    monkeypatch.chdir(lab.folder)
    options = {"--site": "a", "--key": "a.key"} | change
    words = [word for pair in options.items() for word in pair]
    said = lab.dyadlink("run", lab.session(SIMULATED, SIMULATED), *words, code=1)
    assert sentence in said
    assert len(said.splitlines()) == 1


def test_a_missing_file_stops_a_site_at_once_and_leaves_only_its_log(lab):
    session = lab.session('amplifiers.eeg = { driver = "file", path = "gone.vhdr" }', SIMULATED)
    assert 'Amplifier "eeg" at a: There is no file' in lab.run(session, "a").wait_to_end(code=1)
    (log,) = lab.folder.glob("a/*")
    assert log.name == "a.log"
    assert "There is no file" in log.read_text("utf-8")


def test_a_missing_portaudio_library_gets_the_install_command(lab):
    # The library is looked for as sounddevice is imported, in the audio process.
    (lab.folder / "sitecustomize.py").write_text(
        "import ctypes.util\nfind = ctypes.util.find_library\n"
        "ctypes.util.find_library = lambda name: None if 'portaudio' in name else find(name)\n"
    )
    site = 'audio = { device = "system" }\namplifiers.eeg = { driver = "simulated" }'
    daemon = lab.run(lab.session(site, SIMULATED), "a", environment={"PYTHONPATH": str(lab.folder)})
    assert "sudo apt install libportaudio2" in daemon.wait_to_end(code=1)


def test_mark_with_no_running_site_says_so():
    assert "Start `dyadlink run` first" in run_dyadlink("mark", "hello", code=1)
    assert "4096 bytes at most" in run_dyadlink("mark", "é" * 2049, code=1)


def plain_files(lab, seconds):
    """A session file with no keys or addresses, whose first file is the shortest."""
    rng = np.random.default_rng(0)
    for name, sfreq, length_s in (("one", 300.3, seconds), ("two", 2048, 9)):
        data = 1e-5 * rng.normal(size=(3, round(sfreq * length_s)))
        raw = mne.io.RawArray(data, mne.create_info(3, sfreq, "eeg"), verbose="error")
        raw.save(lab.folder / f"{name}_raw.fif", verbose="error")
    soundfile.write(lab.folder / "both.wav", 0.1 * rng.normal(size=(441_000, 2)), 44_100)
    (lab.folder / "plain.toml").write_text(
        '[session]\nname = "plain"\n[sites.room]\naudio = { file = "both.wav" }\n'
        'amplifiers.one = { driver = "file", path = "one_raw.fif" }\n'
        'amplifiers.two = { driver = "file", path = "two_raw.fif" }\n'
        '[participants]\np1 = { site = "room", amplifier = "one" }\n'
        'p2 = { site = "room", amplifier = "two", microphone = 2 }\n'
    )
    return lab.folder / "plain.toml"


def test_plain_files_end_with_the_shortest_and_a_second_replay_overwrites_nothing(lab):
    session, output = plain_files(lab, 6.05), lab.folder / "out"
    run_dyadlink("replay", session, "--output", output)
    table = read_table(output / "results")
    assert len(table) == 4 * (2 + 4)
    for (measure, *_), (times_s, values) in table.items():
        np.testing.assert_array_equal(times_s, np.arange(4, 6.01, 0.125))
        assert (np.isnan(values) if measure == "interbrain_partial" else values < 0.6).all()
    first = (output / "results/synchrony.tsv").stat().st_mtime_ns
    assert "results-replay" in run_dyadlink("replay", session, "--output", output)
    assert (output / "results/synchrony.tsv").stat().st_mtime_ns == first


def test_files_shorter_than_a_window_give_an_empty_table_and_say_why(lab):
    said = run_dyadlink("replay", plain_files(lab, 0.05), "--output", lab.folder)
    assert "less than one window" in said
    assert read_table(lab.folder / "results") == {}
    assert read_summary(lab.folder / "results")["trf"]["p1"]["always"]["r"] is None


def test_replay_says_what_it_cannot_take(lab):
    live = lab.session('amplifiers.eeg = { driver = "lsl", name = "x" }', SIMULATED)
    assert "sites.a.amplifiers.eeg is a live device" in run_dyadlink(
        "replay", live, "--output", lab.folder, code=1
    )
    assert "holds no dyadlink recording" in run_dyadlink(
        "replay", lab.folder, "--output", lab.folder, code=1
    )


@pytest.mark.parametrize("given", ["", "results"])
def test_export_says_that_a_replay_is_no_recording(tmp_path, given):
    (tmp_path / "results").mkdir()
    (tmp_path / "results" / "summary.json").write_text("{}")
    said = run_dyadlink("export", tmp_path / given, "--output", tmp_path / "out", code=1)
    assert "A replay records nothing" in said


@pytest.mark.parametrize(
    ("option", "limit"), [("--blocks=0", "at least 1"), ("--tones=-1", "at least 0")]
)
def test_calibrate_names_the_option_and_its_limit(monkeypatch, capsys, option, limit):
    monkeypatch.setattr("dyadlink.cli.calibration.stop_on_signals", lambda _: None)
    assert run_command(["calibrate", "--demo", option]) == 1
    name, _, value = option.partition("=")
    assert capsys.readouterr().err == f"{name} is {value}. It must be {limit}.\n"


def test_help_lists_every_documented_command_with_its_whole_summary(capsys):
    assert run_command(["--help"]) == 0
    text = capsys.readouterr().out
    summaries = dict(re.findall(r"^  ([a-z]+)  +(.*(?:\n {4,}.*)*)", text, re.MULTILINE))
    manual = (Path(__file__).parents[2] / "docs/commands.md").read_text(encoding="utf-8")
    first_cells = re.findall(r"^\| (`[a-z].*?`) \|", manual, re.MULTILINE)
    documented = set(re.findall(r"(?:^|, )`([a-z]+)", "\n".join(first_cells), re.MULTILINE))
    assert set(summaries) == documented - {"dyadlink"}
    assert all(summary.endswith(".") and "..." not in summary for summary in summaries.values())
