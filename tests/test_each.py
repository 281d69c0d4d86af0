"""One model and labelled data sets: each member is the fit of its own data."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import iterlap_jax as il
from iterlap_jax._running import tiers
from tests.helpers import KEY, assert_moments, normal_mean_answers, on_grid, quietly
from tests.members import DATASETS, GOOD, centred_answer, centred_regression, regressions

pytestmark = pytest.mark.usefixtures("lenient")


def test_a_model_that_centres_and_counts_its_rows():
    fits = regressions()
    draws = fits.sample(KEY, 20_000)
    for at, label in enumerate(DATASETS):
        if label in GOOD:
            log_z, mean, sd = centred_answer(**DATASETS[label])
            assert fits.reliable[at] and fits.log_evidence[at] == pytest.approx(log_z, abs=0.01)
            assert_moments(draws["b"][at], mean, sd, 0.04)
    assert len(fits._space.roster.groups) <= 3


def test_bad_data_get_their_own_status_and_cause():
    fits = regressions()
    assert (
        fits["gap"].status == il.Status.NO_FINITE_START
        and fits["uneven"].status == il.Status.BAD_DATA
    )
    text = " ".join(fits.summary().split())
    assert "1 member (uneven): the model cannot take these data: it raises" in text
    assert "shapes" in fits["uneven"].summary() and np.isnan(fits["uneven"].log_evidence)
    assert np.isnan(fits.sample(KEY, 20_000)["b"][~np.asarray(fits.reliable)]).all()


def test_other_members_and_other_lengths_compile_only_an_oracle(compilations):
    il.fit_each(centred_regression, GOOD)
    compilations.clear()
    more = [{name: x[: 3 + at] for name, x in DATASETS["long"].items()} for at in range(15)]
    fits = il.fit_each(
        centred_regression,
        [*more, DATASETS["long"], {name: x[:290] for name, x in DATASETS["long"].items()}],
    )
    assert len(compilations) <= 1
    assert np.asarray(fits.reliable).all() and fits.labels == tuple(range(17))


def normal_mean(mean, y, prior_sd=1.0):
    return jax.scipy.stats.norm.logpdf(y, mean).sum() + jax.scipy.stats.norm.logpdf(
        mean, 0, prior_sd
    )


Y = np.random.default_rng(1).normal(1, 1, 9)
SECONDS = 1.7e9 + Y


@pytest.mark.parametrize(
    ("density", "dataset", "seen"),
    [
        (normal_mean, lambda n: {"y": Y[:n].tolist(), "prior_sd": 1}, lambda y: y),
        (
            lambda m, y, n: normal_mean(m, y + jnp.zeros(n)),
            lambda n: {"y": Y[:n], "n": n},
            lambda y: y,
        ),
        (lambda m, y: normal_mean(m, y[y > 0.5]), lambda n: {"y": Y[:n]}, lambda y: y[y > 0.5]),
        (
            lambda m, t: normal_mean(m, t - t.mean()),
            lambda n: {"t": SECONDS[:n]},
            lambda y: y - y.mean(),
        ),
        (
            lambda m, y, k: normal_mean(m, y * (k**3 / 2000.0**3)),
            lambda n: {"y": Y[:n], "k": np.full(n, 2000)},
            lambda y: y,
        ),
        (
            lambda m, table: normal_mean(m, (table.y / table.y.std()).to_numpy()),
            lambda n: {"table": pd.DataFrame({"y": Y[:n], "name": "a"})},
            lambda y: y / y.std(ddof=1),
        ),
        (
            lambda m, d: normal_mean(m, d["y"]),
            lambda n: {"d": {"y": jnp.array(Y[:n])}},
            lambda y: y,
        ),
    ],
    ids=["list", "size", "filter", "timestamps", "cubes", "pandas", "nested"],
)
def test_data_reach_a_density_as_in_a_single_fit(density, dataset, seen):
    fits = il.fit_each(density, [dataset(n) for n in (4, 9, 9)], position=0.0)
    expected = [normal_mean_answers(seen(Y[:n]), 1)[0] for n in (4, 9, 9)]
    np.testing.assert_allclose(fits.log_evidence, expected, atol=0.005)


def test_supports_that_follow_the_data_or_other_sites(tmp_path):
    def top(y):
        end = numpyro.sample("end", dist.Uniform(y.max(), y.max() + len(y)))
        numpyro.factor("y", -len(y) * jnp.log(end))

    def nested(y):
        end = numpyro.sample("end", dist.Uniform(y.max(), y.max() + len(y)))
        numpyro.factor(
            "y", -len(y) * jnp.log(end) + 0 * numpyro.sample("part", dist.Uniform(0, end))
        )

    datasets = [{"y": abs(Y[:n]) + n} for n in (3, 9)]
    for model in top, nested:
        fits = il.fit_each(model, datasets)
        draws = fits.sample(KEY, 20_000)
        for at, y in enumerate(dataset["y"] for dataset in datasets):
            grid = y.max() + len(y) * (np.arange(2000) + 0.5) / 2000
            log_z, mean, sd = on_grid(-len(y) * np.log(grid) - np.log(len(y)), grid)
            assert fits.log_evidence[at] == pytest.approx(log_z, abs=0.02)
            assert_moments(draws["end"][at], mean, sd, 0.06)
        il.save(tmp_path / "fits.npz", fits)
        loaded = il.load(tmp_path / "fits.npz")
        np.testing.assert_allclose(loaded.sample(KEY, 20_000)["end"], draws["end"], rtol=1e-6)
    assert_moments(draws["part"][1] / draws["end"][1], 0.5, 12**-0.5, 0.06)
    own = fits[1].sample(KEY, 100)
    assert (own["part"] < own["end"]).all() and (own["end"] > y.max()).all()
    np.testing.assert_allclose(loaded[1].sample(KEY, 100)["part"], own["part"], rtol=1e-6)


def effects_by_row(y, spare=None):
    effects = numpyro.sample("effects", dist.Normal().expand([len(y)]))
    numpyro.sample("y", dist.Normal(effects), obs=y)


@pytest.mark.parametrize(
    ("datasets", "message"),
    [
        (
            {"a": {"y": Y}, "b": {"y": Y[:2]}},
            r"datasets\['b'\] has the shape \(2,\) for 'effects', not \(9,\)",
        ),
        (
            {"a": {"y": Y, "spare": 1}, "b": {"y": Y}},
            r"datasets\['b'\] lacks 'spare', which datasets\['a'\] has",
        ),
        ({"a": {"spare": 1}}, r"datasets\['a'\] does not suit the model: missing.*'y'"),
        ([{"y": Y}, Y], r"datasets\[1\] must be a dict"),
        ([], "at least one"),
        (Y, "must be a list of dicts"),
        ([{"y": 1.0}, {"y": 2.0}], r"has no len(.|\n)*datasets\[0\]"),
    ],
)
def test_refusals_name_the_member(datasets, message):
    with pytest.raises((TypeError, ValueError), match=message):
        il.fit_each(effects_by_row, datasets)


def test_it_is_refused_under_a_transformation():
    with pytest.raises(TypeError, match="use fit_batch"):
        jax.jit(lambda y: il.fit_each(effects_by_row, [{"y": y}]))(Y)


def test_other_methods_and_the_bar(capsys):
    fits = quietly(
        il.fit_each,
        normal_mean,
        [{"y": Y[:4]}, {"y": Y}, {"y": Y * np.nan}],
        position=0.0,
        method=il.Laplace(),
        progress=True,
    )
    assert "3/3 fits" in capsys.readouterr().err and fits.status[2] == il.Status.NAN_DENSITY
    expected = [normal_mean_answers(y, 1)[0] for y in (Y[:4], Y)]
    np.testing.assert_allclose(fits.log_evidence[:2], expected, atol=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("is_centred", [True, False])
def test_small_hierarchical_members_stay_in_lock_step(is_centred, monkeypatch):
    def model(group, y):
        scale = numpyro.sample("scale", dist.HalfNormal())
        effects = numpyro.sample("effects", dist.Normal(0, scale if is_centred else 1).expand([5]))
        numpyro.sample("y", dist.Normal((1 if is_centred else scale) * effects[group]), obs=y)

    monkeypatch.setattr(tiers, "drive_plainly", None)
    random = np.random.default_rng(0)
    datasets = [{"group": np.arange(n) % 5, "y": random.normal(0, 1.3, n)} for n in (5, 12, 30)]
    fits, grid = il.fit_each(model, datasets), (np.arange(500) + 0.5) / 100
    for fit, draws, (group, y) in zip(
        fits, fits.sample(KEY, 20_000)["scale"], map(dict.values, datasets), strict=True
    ):
        covariances = np.eye(len(y)) + grid[:, None, None] ** 2 * (group[:, None] == group)
        terms = [stats.multivariate_normal(cov=cov).logpdf(y) for cov in covariances]
        log_z, mean, sd = on_grid(terms + stats.halfnorm.logpdf(grid), grid)
        assert fit.log_evidence == pytest.approx(log_z, abs=0.05)
        assert_moments(draws, mean, sd)


@pytest.mark.slow
def test_members_too_large_for_a_mixture(tmp_path):
    def model(y):
        effects = numpyro.sample(
            "effects", dist.Normal(numpyro.sample("mean", dist.Normal())).expand([2100])
        )
        numpyro.sample("y", dist.Normal(effects[: len(y)]), obs=y)

    fits = quietly(il.fit_each, model, {"a": {"y": Y[:4]}, "bad": {"y": None}, "b": {"y": Y}})
    il.save(tmp_path / "large.npz", fits)
    loaded = il.load(tmp_path / "large.npz")
    means = loaded.sample(KEY, 1000)["mean"]
    assert np.isnan(means[1]).all() and loaded.drawn_by[2] == "nested"
    for at, y in (0, Y[:4]), (2, Y):
        exact = stats.multivariate_normal(cov=2 * np.eye(len(y)) + 1).logpdf(y)
        assert loaded.log_evidence[at] == pytest.approx(exact, abs=0.01)
        assert_moments(means[at], y.sum() / (len(y) + 2), (2 / (len(y) + 2)) ** 0.5)
