"""The progress bar and Ctrl-C."""

import io
import os
import signal
import sys
import threading
import time

import jax
import numpy as np
import pytest

import iterlap_jax as il
from iterlap_jax._fitting.lockstep import densities
from iterlap_jax._running import progress as _progress
from iterlap_jax.examples import EXAMPLE_2
from tests.helpers import slow_when_compiled


def fit(progress, jit=None, **options):
    method = il.RefinedIterLap(**options)
    return il.fit(
        EXAMPLE_2.logdensity_fn, EXAMPLE_2.position, method=method, progress=progress, jit=jit
    )


@pytest.fixture(autouse=True)
def interruptible():
    # A shell starts background jobs with Ctrl-C ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@slow_when_compiled
def test_the_bar_shows_components_and_error_and_changes_nothing(capsys, jit):
    shown = fit(True, jit)
    output = capsys.readouterr().err
    assert f"{shown.mixture.num_components}/32 components" in output
    assert f"L1 error {shown.diagnostics.l1_error:.3f}" in output
    np.testing.assert_array_equal(shown.mixture.means, fit(False, jit).mixture.means)
    assert capsys.readouterr().err == ""


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize(
    ("stream", "progress", "delay", "is_shown"),
    [
        (Terminal, None, 1e-9, True),
        (Notebook, None, 1e-9, True),
        (Terminal, None, 1e9, False),
        (Terminal, False, 1e-9, False),
        (io.StringIO, None, 1e-9, False),
    ],
)
def test_a_long_call_shows_a_bar_unasked_where_someone_watches(
    stream, progress, delay, is_shown, monkeypatch
):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(_progress, "_SECONDS_UNSEEN", delay)
    begin = _progress.Bar.begin
    # A bar is drawn at most ten times a second.
    monkeypatch.setattr(_progress.Bar, "begin", lambda *x: time.sleep(0.11) or begin(*x))
    assert fit(progress, False).reliable
    output = sys.stderr.getvalue()
    assert "/32 components" in output and output.endswith(" \r") if is_shown else not output


def test_the_clock_moves_while_nothing_reports(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(_progress, "_SECONDS_UNSEEN", 1e-9)
    with _progress.showing(None):
        for _ in range(600):
            time.sleep(0 if sys.stderr.getvalue() else 0.1)
    assert "Fitting: 00:" in sys.stderr.getvalue()


def test_only_a_fit_with_a_bar_has_callbacks():
    programs = [str(jax.make_jaxpr(lambda on=on: fit(on).status)()) for on in (None, True)]
    assert ["callback" in program for program in programs] == [False, True]


@slow_when_compiled
def test_ctrl_c_stops_a_fit_that_would_run_for_days(monkeypatch, jit):
    started, show = threading.Event(), _progress.Bar.show_mixture

    def watched(*args):
        started.set()
        return show(*args)

    def press():
        if started.wait(120):
            time.sleep(0.5)
            os.kill(os.getpid(), signal.SIGINT)

    monkeypatch.setattr(_progress.Bar, "show_mixture", watched)
    threading.Thread(target=press).start()
    with pytest.raises(KeyboardInterrupt):
        fit(True, jit, num_steps=2 * 10**9)
    assert fit(True, jit).reliable


def test_ctrl_c_needs_no_bar_on_numpy():
    fit(False, False)
    threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        fit(False, False, num_steps=2 * 10**9)
    assert fit(False, False).reliable


def test_ctrl_c_stops_the_chunks_of_a_batch_that_have_begun(monkeypatch):
    heed, is_pressed, later = densities._raise_if_set, threading.Event(), []

    def press_once(stop):
        if not is_pressed.is_set():
            is_pressed.set()
            os.kill(os.getpid(), signal.SIGINT)
            assert stop.wait(60)
        heed(stop)
        later.append(1)

    monkeypatch.setattr(densities, "_raise_if_set", press_once)
    with pytest.raises(KeyboardInterrupt):
        il.fit_batch(lambda x, y: -((x - y) ** 2), 0.0, args=(np.arange(8.0),))
    assert not later
