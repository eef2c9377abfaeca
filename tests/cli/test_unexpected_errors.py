"""After an unexpected error, a command says one sentence and leaves a log."""

import subprocess
import sys
import threading
from pathlib import Path

import pytest

from dyadlink.analysis_offline.jobs import Workers
from dyadlink.cli import run_command
from dyadlink.errors import DyadlinkError
from dyadlink.monitor.listen_socket import open_browser
from dyadlink.runtime import log_file
from dyadlink.runtime.log import command_log
from rig.children import planted_error

STORED = Path(__file__).parents[1] / "formats/stored"


@pytest.fixture
def folders(tmp_path, monkeypatch):
    """Stand-ins for the user's log folder and the temp folder."""
    folders = [tmp_path / "user", tmp_path / "temp"]
    monkeypatch.setattr(log_file, "log_folders", lambda: folders)
    return folders


@pytest.fixture
def keygen(tmp_path, monkeypatch, capsys):
    """Runs `keygen` with a fault in place of its writing. Returns the exit code and stderr."""

    def run(fault):
        monkeypatch.setattr("dyadlink.streaming.transport.keys.write_keys", lambda *_: fault())
        exit_code = run_command(["keygen", str(tmp_path / "a.key")])
        return exit_code, capsys.readouterr().err

    return run


def in_a_thread():
    thread = threading.Thread(target=planted_error)
    thread.start()
    thread.join()


def unusable_session():
    raise DyadlinkError("planted")


def end_of_file():
    raise EOFError("planted")


@pytest.mark.parametrize("fault", [planted_error, in_a_thread])
def test_the_sentence_names_a_log_with_the_traceback(folders, keygen, fault):
    exit_code, said = keygen(fault)
    (path,) = folders[0].iterdir()
    assert (exit_code, said.count("\n")) == (1, 1)
    assert str(path) in said
    assert path.read_text().startswith("=== dyadlink ")
    assert "in planted_error" in path.read_text()


def test_an_early_end_of_file_is_not_taken_for_an_unanswered_prompt(folders, keygen):
    exit_code, said = keygen(end_of_file)
    (path,) = folders[0].iterdir()
    assert exit_code == 1
    assert str(path) in said


def test_an_unwritable_log_folder_gives_way_to_the_temp_folder_and_then_to_none(folders, keygen):
    folders[0].write_text("a file in the way")
    _, said = keygen(planted_error)
    (path,) = folders.pop().iterdir()
    assert str(path) in said
    exit_code, said = keygen(planted_error)
    assert (exit_code, said.count("\n")) == (1, 1)
    assert "ZeroDivisionError: planted" in said
    assert ".log" not in said


def test_success_and_the_operators_own_mistakes_leave_no_log(folders, tmp_path, capsys):
    command = ["keygen", str(tmp_path / "a.key")]
    assert [run_command(command), run_command(command)] == [0, 1]
    assert capsys.readouterr().err.count("\n") == 1
    assert run_command(["no-such-command"]) == 2
    assert not any(folder.exists() for folder in folders)


def test_a_joblib_workers_traceback_reaches_the_log(folders):
    told = []
    with command_log("analyze"):
        workers = Workers(2, lambda *_: None, told.append)
        assert workers.run("Testing", {"d1": planted_error, "d2": int}) == {"d2": 0}
    (path,) = folders[0].iterdir()
    assert str(path) in told[0]
    assert "in planted_error" in path.read_text()


@pytest.mark.parametrize(
    ("fault", "exit_code", "n_logs"), [(planted_error, 1, 1), (unusable_session, 0, 0)]
)
def test_analyze_fails_if_a_job_crashed_but_not_if_it_refused_a_session(
    folders, tmp_path, monkeypatch, fault, exit_code, n_logs
):
    finished = []

    def run_jobs(*_):
        workers = Workers(1, lambda *_: None, print)
        finished.extend(workers.run("Testing", {"d1": fault, "d2": int}))

    monkeypatch.setattr("dyadlink.cli.studies._analyze", run_jobs)
    assert run_command(["analyze", str(tmp_path), "--recipe", "entrainment"]) == exit_code
    assert finished == ["d2"]
    assert len(list(folders[0].glob("*"))) == n_logs


def test_a_playback_that_crashed_ends_with_a_failure(folders, tmp_path, monkeypatch, capsys):
    crashed = threading.Event()

    def crash(*_):
        crashed.set()
        planted_error()

    monkeypatch.setattr("dyadlink.monitor.playback.chart_messages", crash)
    monkeypatch.setattr("dyadlink.monitor.playback.serve_until", lambda *_: crashed.wait(60))
    monkeypatch.setattr("dyadlink.cli.playback.stop_on_signals", threading.Event)
    recording = sorted(STORED.rglob("*.xdf"))[0]
    exit_code = run_command(["playback", str(recording), "--no-browser", "--monitor-port", "0"])
    (path,) = folders[0].iterdir()
    assert str(path) in capsys.readouterr().err
    assert exit_code == 1


def test_a_browser_that_does_not_open_is_no_failure(folders, keygen, monkeypatch):
    def open_and_wait():
        open_browser("http://127.0.0.1:1")
        for thread in threading.enumerate():
            if thread.name == "browser":
                thread.join()

    monkeypatch.setenv("BROWSER", "any")
    monkeypatch.setattr("webbrowser.open", lambda _: planted_error())
    assert keygen(open_and_wait) == (0, "")


@pytest.mark.parametrize("before", ["pass", "with site_log(folder, 'a'): pass"])
def test_a_native_crash_leaves_the_stack_in_a_log(tmp_path, before):
    code = f"""if True:
        import faulthandler, pathlib, sys
        from dyadlink.cli import run_command
        from dyadlink.runtime import log_file
        from dyadlink.runtime.log import site_log
        from dyadlink.streaming.transport import keys

        def planted_crash(*_):
            {before}
            faulthandler._sigsegv()

        folder = pathlib.Path(sys.argv[1])
        log_file.log_folders = lambda: [folder / "logs"]
        keys.write_keys = planted_crash
        run_command(["keygen", "a.key"])"""
    ended = subprocess.run([sys.executable, "-c", code, tmp_path], capture_output=True)
    (path,) = (tmp_path / "logs").iterdir()
    assert ended.returncode not in (0, 1)
    assert path.read_text().startswith("=== dyadlink ")
    assert "in planted_crash" in path.read_text()
