"""Many posteriors at once: on one device, on several, and in several processes."""

import itertools
import os
import socket
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import iterlap_jax as il
from tests import batch_worker
from tests.helpers import KEY, assert_trees_close, finish, quietly, start_python


def gamma(rate, data, decay):
    return (data["shape"] - 1) * jnp.log(rate) - decay * rate


def fit_gammas(shapes, **options):
    args = {"shape": np.array(shapes, float)}, 2.0
    return il.fit_batch(gamma, 1.0, args=args, constraints=il.positive, **options)


def test_a_bad_member_is_named_and_spoils_no_other(compilations, capsys):
    with pytest.warns(il.UnreliableFitWarning, match=r"3 of 5 fits reliable"):
        fits = fit_gammas([3, np.nan, 9, -1, 1])
    assert fits.status[1] == il.Status.NAN_DENSITY and not fits.reliable[3]
    assert "1 member (1): no start has a finite log density: it is NaN" in fits.summary()

    # The member that went on alone may have begun to compile what it then had no need of.
    for thread in threading.enumerate():
        if thread is not threading.current_thread() and not thread.daemon:
            thread.join(30)
    # Data with NaN get a program with guards.
    fit_gammas([2, 3, 4, 5, 6])
    compilations.clear()
    good = fit_gammas([3, 4, 9, 5, 1], progress=True)
    assert not compilations and "5/5 fits" in capsys.readouterr().err
    assert_trees_close(fits[::2], good[::2], rtol=0)
    np.testing.assert_allclose(
        good.log_evidence[::2], np.log([2 / 8, 40320 / 512, 1 / 2]), atol=0.02
    )


def test_a_bound_does_not_make_an_improper_density_look_proper():
    assert not quietly(fit_gammas, [0, -0.1, -1, -30, -0.01]).reliable.any()


def test_a_batch_draws_evaluates_and_saves(tmp_path):
    shapes = np.linspace(2, 9, 11)
    fits = fit_gammas(shapes)
    draws = fits.sample(KEY, 20_000)
    np.testing.assert_allclose(draws.mean(axis=1), shapes / 2, rtol=0.04)
    assert fits.batch_index.tolist() == list(range(11)) and len(list(fits)) == 11
    assert fits.log_prob(2.0)[4] == pytest.approx(float(fits[4].log_prob(2.0)), rel=1e-5)
    assert fits.log_prob(draws[:, 0])[4] == pytest.approx(
        float(fits[4].log_prob(draws[4, 0])), rel=1e-5
    )
    il.save(tmp_path / "batch.npz", fits)
    assert np.array_equal(il.load(tmp_path / "batch.npz").sample(KEY, 20_000), draws)


@pytest.mark.slow
def test_vmapped_chunks_under_jit_agree_with_the_host_loop():
    def program(centres):
        options = {"args": (centres,), "method": batch_worker.METHOD, "chunk_size": 8}
        return il.fit_batch(batch_worker.logdensity, np.zeros(2), **options)

    expected = quietly(batch_worker.fit_all)
    found = jax.jit(program)(batch_worker.CENTRES)
    assert_trees_close(
        (found.mixture, found.log_evidence), (expected.mixture, expected.log_evidence), atol=2e-3
    )


@pytest.mark.slow
def test_the_block_sizes_for_accelerators_give_right_answers(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    shapes = np.array([1.0, 2, 3])
    fits = jax.jit(lambda x: il.fit_batch(lambda u, shape: shape * u - jnp.exp(u), 0, args=(x,)))(
        shapes
    )
    np.testing.assert_allclose(fits.log_evidence, np.log([1, 1, 2]), atol=0.02)


@pytest.mark.slow
def test_four_devices_and_two_processes_agree_with_one_device(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    direct = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    paths = [tmp_path / f"{name}.npz" for name in ("devices", "first", "second")]
    processes = [
        start_python("-m", "tests.batch_worker", path, *more, env=direct)
        for path, more in zip(paths, [(), (port, 0), (port, 1)], strict=True)
    ]
    try:
        assert [finish(process).split()[-1] for process in processes] == ["4", "2", "2"]
    finally:
        for process in processes:
            process.kill()
    expected = {"": quietly(batch_worker.fit_all), ".each": batch_worker.fit_labelled()}
    shares = zip(paths, [slice(None), slice(11), slice(11, None)], strict=True)
    for (path, rows), suffix in itertools.product(shares, expected):
        found, wanted = il.load(f"{path}{suffix}"), expected[suffix][rows]
        assert (
            np.array_equal(found.batch_index, wanted.batch_index) and found.labels == wanted.labels
        )
        assert_trees_close(
            (found.mixture, found.log_evidence), (wanted.mixture, wanted.log_evidence), atol=2e-3
        )


@pytest.mark.long
def test_thousands_of_vmapped_fits_do_not_hang():
    # A deadlock inside XLA cannot be interrupted, so it must happen in another process.
    code = """
import jax, jax.numpy as jnp, iterlap_jax as il
method = il.RefinedIterLap(max_components=4, num_scouts=0, num_steps=2, diagnostic_draws=256)
def fit(scale):
    return il.fit(lambda x: -scale * x @ x, jnp.ones(9), method=method).log_evidence
scales = jnp.linspace(1, 2, 4000)
print(jnp.abs(jax.jit(jax.vmap(fit))(scales) - 4.5 * jnp.log(jnp.pi / scales)).max())
"""
    assert float(finish(start_python("-c", code, env=os.environ | {"XLA_FLAGS": ""}))) < 1e-3
