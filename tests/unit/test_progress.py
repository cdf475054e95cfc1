"""Progress bars appear only on a terminal, and never among the results."""

import io
import sys
import time

from cranpos.progress import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_an_inner_step_gets_a_line_of_its_own_and_results_stay_apart(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    screen = Terminal()
    piped = io.StringIO()
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(sys, "stdout", piped)
    with progress("Outer"), progress("Inner", 7) as step:
        step("a note")
        print("a result")
        deadline = time.monotonic() + 20
        while "Inner" not in screen.getvalue() and time.monotonic() < deadline:
            time.sleep(0.05)
    for words in ("Outer", "Inner", "1/7", "a note"):
        assert words in screen.getvalue()
    assert piped.getvalue() == "a result\n"
    assert sys.stderr is screen


def test_nothing_is_drawn_without_a_terminal(capfd):
    with progress("Outer", 1) as step:
        step("a note")
    assert capfd.readouterr() == ("", "")
