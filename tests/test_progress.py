"""The progress bar and Ctrl-C."""

import os
import signal
import threading
import time

import jax
import numpy as np
import pytest

import iterlap_jax as il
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


def test_only_a_fit_with_a_bar_has_callbacks():
    programs = [str(jax.make_jaxpr(lambda on=on: fit(on).status)()) for on in (False, True)]
    assert ["callback" in program for program in programs] == [False, True]


@slow_when_compiled
def test_ctrl_c_stops_a_fit_that_would_run_for_days(monkeypatch, jit):
    started, new_bar = threading.Event(), _progress.new_bar

    def watched_bar(*args):
        bar = new_bar(*args)
        bar.update = lambda _: started.set()
        return bar

    def press():
        if started.wait(120):
            time.sleep(0.5)
            os.kill(os.getpid(), signal.SIGINT)

    monkeypatch.setattr(_progress, "new_bar", watched_bar)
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
