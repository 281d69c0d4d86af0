"""Saving and loading."""

import collections
import dataclasses
import io
import json
import signal
import zipfile

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import iterlap_jax as il
from iterlap_jax._model.space import describe
from tests.helpers import KEY, ROOT, assert_moments, assert_trees_close, finish, start_python
from tests.shared_fit import ARGS, LOG_Z, MEAN, POSITION, SD, as_matrix, logdensity, rough_fit

Pair = collections.namedtuple("Pair", ["left", "right"])


@pytest.fixture
def path(tmp_path):
    il.save(tmp_path / "fit.npz", rough_fit())
    return tmp_path / "fit.npz"


def relabelled(position, constraints=None):
    """The shared fit's three coordinates under another structure."""
    return dataclasses.replace(rough_fit(), _space=describe(position, constraints))


def test_a_new_process_draws_and_evaluates_identically(path):
    code = (
        "import sys, jax, iterlap_jax as il; fit = il.load(sys.argv[1]);"
        "jax.config.update('jax_disable_most_optimizations', True);"
        "draw = jax.tree.map(lambda leaf: leaf[0], fit.sample(jax.random.key(1), 3));"
        "print(draw['shares'].tolist(), float(fit.log_prob(draw)), fit.summary())"
    )
    fit = rough_fit()
    draw = jax.tree.map(lambda leaf: leaf[0], fit.sample(KEY, 3))
    expected = f"{draw['shares'].tolist()} {float(fit.log_prob(draw))} {fit.summary()}\n"
    assert finish(start_python("-c", code, path)) == expected
    assert_trees_close(il.load(path), fit, rtol=0)


def test_a_loaded_fit_can_be_continued(path):
    fit = il.fit(logdensity, POSITION, args=ARGS, warm_start=il.load(path))
    assert fit.log_evidence == pytest.approx(LOG_Z, abs=0.02)
    assert_moments(as_matrix(fit.sample(KEY, 20_000)), MEAN, SD, 0.06)


@pytest.mark.parametrize(
    ("position", "constraints"),
    [
        ([1, 2, 3], il.ordered),
        ((0.5, None, {2: np.ones(2)}), (il.interval(0, 1), None, il.less_than([2, 3]))),
        (Pair(1.0, [np.ones(1), np.ones((1, 1))]), il.greater_than(-1)),
    ],
)
def test_structures_and_constraints_survive(position, constraints, tmp_path):
    fit = relabelled(position, constraints)
    il.save(tmp_path / "no_suffix", fit)
    loaded = il.load(tmp_path / "no_suffix")
    assert repr(loaded.sample(KEY, 2)) == repr(fit.sample(KEY, 2))
    assert loaded.log_prob(position) == fit.log_prob(position)


def test_what_cannot_be_stored_is_refused_and_the_old_file_stays(path):
    before = path.read_bytes()

    class Calling(dist.transforms.ExpTransform):
        def __call__(self, x):
            return jax.pure_callback(np.exp, x, x)

    foreign = relabelled({"w": np.ones(3)}, Calling())
    with pytest.raises(ValueError, match="supports of w: one needs pure_callback"):
        il.save(path, foreign)
    with pytest.raises(ValueError, match="dict with keys"):
        il.save(path, relabelled({1.5: np.ones(3)}))
    with pytest.raises(FileNotFoundError, match="no folder"):
        il.save(path.parent / "missing" / "fit.npz", rough_fit())
    assert path.read_bytes() == before


def test_a_failed_write_leaves_the_old_file_and_no_other(path, monkeypatch):
    def fail(file, **_):
        file.write(b"PK")
        raise OSError("disk full")

    before = path.read_bytes()
    monkeypatch.setattr(np, "savez_compressed", fail)
    with pytest.raises(OSError, match="disk full"):
        il.save(path, rough_fit())
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_a_killed_save_leaves_the_old_file_and_the_next_one_tidies_up(path):
    code = (
        "import os, signal, sys, iterlap_jax as il; fit = il.load(sys.argv[1]);"
        "os.fsync = lambda _: os.kill(os.getpid(), signal.SIGKILL); il.save(sys.argv[1], fit)"
    )
    before, process = path.read_bytes(), start_python("-c", code, path)
    process.communicate(timeout=300)
    assert process.returncode == -signal.SIGKILL
    assert path.read_bytes() == before and len(list(path.parent.iterdir())) == 2
    il.save(path, rough_fit())
    assert list(path.parent.iterdir()) == [path]


def rewrite(path, drop=None, **header):
    arrays = dict(np.load(path))
    arrays["iterlap_jax"] = json.dumps(json.loads(str(arrays["iterlap_jax"])) | header)
    arrays.pop(drop, None)
    np.savez(path, **arrays)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:900]), "truncated"),
        (lambda path: path.write_bytes(b""), "not a fit"),
        (lambda path: path.write_text("a,b\n1,2"), "not a fit"),
        (lambda path: np.savez(path, x=np.ones(3)), "not a fit"),
        (lambda path: rewrite(path, version=7), "version 7, newer"),
        (lambda path: rewrite(path, drop="mixture.means"), "damaged.*mixture.means"),
        (lambda path: rewrite(path, dtype="float64"), "enable x64"),
    ],
)
def test_bad_files(damage, message, path):
    damage(path)
    with pytest.raises(ValueError, match=message):
        il.load(path)


def test_a_file_of_format_version_1_opens_whole():
    """It holds the default fit of independent normals, seen through each built-in constraint."""
    fit = il.load(ROOT / "tests" / "data" / "format_1.npz")
    assert fit.reliable and fit.status == il.Status.CONVERGED and fit.history.num_rounds == 1
    assert fit.log_evidence == pytest.approx(4 * np.log(2 * np.pi), abs=1e-3)
    assert fit.diagnostics.l1_error < 1e-3
    assert_moments(fit.mixture.sample(KEY, 20_000), np.arange(8) / 10, 1, 0.04)
    expected = {
        "a": (0, [1.0]),
        "below": 1,
        "between": 1,
        "ordered": [0, 1],
        "shares": np.full(3, 1 / 3),
    }
    position = fit.constrain(np.zeros(8))
    assert list(position) == list(expected)
    np.testing.assert_allclose(
        np.hstack(jax.tree.leaves(position)), np.hstack(jax.tree.leaves(expected)), atol=1e-6
    )


def test_a_half_normal_of_format_version_4_opens_whole():
    fit = il.load(ROOT / "tests" / "data" / "format_4_edge.npz")
    assert fit.reliable and fit.log_evidence == pytest.approx(0.5 * np.log(np.pi / 2), abs=0.01)
    draws = fit.sample(KEY, 20_000)
    assert draws.min() > 0
    assert_moments(draws, (2 / np.pi) ** 0.5, (1 - 2 / np.pi) ** 0.5, 0.04)


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_over_a_file_keeps_its_mode(mode, tmp_path):
    path = tmp_path / "fit.npz"
    path.write_text("older")
    path.chmod(mode)
    il.save(path, rough_fit())
    assert path.stat().st_mode & 0o777 == mode
    assert il.load(path).log_evidence == rough_fit().log_evidence


@pytest.mark.parametrize("entry", ["mixture.means.npy", "iterlap_jax.npy", "unknown.npy"])
def test_an_entry_that_claims_too_much_is_refused(entry, tmp_path):
    il.save(tmp_path / "good.npz", rough_fit())
    claim = io.BytesIO()
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    np.lib.format.write_array_header_1_0(claim, header)
    with zipfile.ZipFile(tmp_path / "good.npz") as good:
        contents = {name: good.read(name) for name in good.namelist()} | {entry: claim.getvalue()}
    with zipfile.ZipFile(tmp_path / "bad.npz", "w") as bad:
        for name, content in contents.items():
            bad.writestr(name, content)
    with pytest.raises(ValueError, match=f"{entry} claims the shape"):
        il.load(tmp_path / "bad.npz")
