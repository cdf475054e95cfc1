"""What only Windows runs, as far as another system can run it."""

import os
import subprocess
import sys
import textwrap
import time
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
import typer.core

from cranpos import workers
from cranpos.cli import console, main

# This command stands for a solver. It is a grandchild of the worker in a session of its own, so
# only a walk of the process tree finds it. It writes its process id to the file "solver".
SOLVER = "setsid sh -c 'echo $$ > starting; mv starting solver; exec sleep 60' & wait"


def wait_until(condition):
    deadline = time.monotonic() + 20
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.02)
    return condition()


def solver_ends():
    def has_ended():
        try:
            pid = int(Path("solver").read_text())
            return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return wait_until(has_ended)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs setsid")
def test_a_worker_that_times_out_takes_its_solver_with_it(monkeypatch):
    monkeypatch.setattr(
        workers, "sys", SimpleNamespace(platform="win32", executable=sys.executable, path=sys.path)
    )
    with closing(workers.Worker()) as worker:
        # A first call starts the worker, so that the start does not count against the limit.
        assert worker.call(abs, -3, None) == 3
        assert worker.call(os.system, SOLVER, 2).status == "timed_out"
        assert solver_ends()
        assert worker.call(abs, -4, None) == 4


@pytest.mark.skipif(sys.platform != "linux", reason="needs setsid")
def test_a_worker_that_ends_itself_ends_its_solver_first():
    code = textwrap.dedent(f"""
        import os
        import subprocess
        from cranpos import workers

        subprocess.Popen({SOLVER!r}, shell=True)
        input()
        workers._kill_process_tree(os.getpid())
    """)
    with subprocess.Popen([sys.executable, "-c", code], stdin=subprocess.PIPE) as worker:
        assert wait_until(Path("solver").exists)
        worker.communicate(b"\n")
    assert worker.returncode == -9
    assert solver_ends()


def test_patterns_are_expanded_where_the_shell_does_not(monkeypatch, capsys):
    Path("broken.toml").write_text("=")
    monkeypatch.setattr(typer.core, "os", SimpleNamespace(**vars(os) | {"name": "nt"}))
    monkeypatch.setattr(sys, "argv", ["cranpos", "check", "*.toml"])
    with pytest.raises(SystemExit):
        main()
    assert "broken.toml" in capsys.readouterr().err


def test_a_suggested_command_is_quoted_for_cmd(monkeypatch):
    monkeypatch.setattr(console, "sys", SimpleNamespace(platform="win32"))
    assert console.command_line(["cranpos", r"a\b.toml", "c d"]) == r'cranpos a\b.toml "c d"'
