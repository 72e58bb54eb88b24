"""What differs on Windows, with the platform mocked."""

import shutil
import sys
from pathlib import Path
from unittest.mock import Mock

import pytest

from botorch_nested import Choice, Program, minimize
from botorch_nested.extras import command_line
from botorch_nested.programs import supervisor
from botorch_nested.programs.commands import launch_line
from botorch_nested.programs.folders import remove_file


@pytest.fixture(autouse=True)
def windows(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setattr(shutil, "which", lambda *_, **__: None)
    monkeypatch.setenv("COMSPEC", "cmd.exe")


def test_a_relative_program_is_found_in_the_runs_folder(tmp_path):
    line = launch_line(["./solver", "a b"], tmp_path, "")
    assert line == [str(tmp_path / "solver"), "a b"]


def test_a_batch_file_gets_each_value_as_one_argument(tmp_path):
    line = launch_line(["run.BAT", "R&D", "1.5e-3", "", "a=b"], tmp_path, "")
    assert line == '"cmd.exe" /d /v:off /s /c "run.BAT "R&D" 1.5e-3 "" "a=b""'


def test_a_value_that_cmd_would_expand_is_refused_before_a_run(tmp_path):
    program = Program(["run.bat", "{{mix}}"], ["y"], folder=tmp_path / "runs")
    with pytest.raises(ValueError, match="holds '%'"):
        minimize(program, lambda h, _: 0, {"mix": Choice(["dry", "%PATH%"])}, 2)
    assert not (tmp_path / "runs").exists()


def test_a_program_gets_ctrl_break_before_it_is_killed(monkeypatch):
    calls = Mock()
    monkeypatch.setattr(supervisor.os, "kill", calls.signal)
    tree = supervisor.ProcessTree(Mock(pid=7))
    tree.alive = lambda: set() if calls.process.kill.called else {calls.process}
    assert tree.end(grace=0.1) == 1
    assert calls.mock_calls == [("signal", (7, 1), {}), ("process.kill", (), {})]


def test_a_read_only_copy_is_removed(tmp_path, monkeypatch):
    def unlink(path, missing_ok=False, original=Path.unlink):
        if not path.stat().st_mode & 0o200:
            raise PermissionError
        original(path)

    (file := tmp_path / "mesh").touch(0o444)
    monkeypatch.setattr(Path, "unlink", unlink)
    remove_file(file)
    assert not file.exists()


def test_printed_commands_have_double_quotes():
    assert (
        command_line([r"C:\my study\a.json", r"C:\b"]) == r'"C:\my study\a.json" C:\b'
    )
