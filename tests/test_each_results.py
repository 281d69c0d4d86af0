"""What a labelled batch offers: members, tables, pictures, ArviZ, files and comparisons."""

import pickle

import jax
import matplotlib
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import iterlap_jax as il
from tests.helpers import KEY, assert_moments, assert_trees_close, quietly
from tests.members import DATASETS, GOOD, centred_answer, regressions

pytestmark = pytest.mark.usefixtures("lenient")


def test_members_by_label_and_by_position():
    fits = regressions()
    assert fits.labels == tuple(DATASETS) and len(fits) == len(list(fits)) == 6
    assert fits["a", 1].log_evidence == fits[3].log_evidence == fits[2:]["a", 1].log_evidence
    assert fits[["long", "short"]].labels == ("long", "short")
    assert fits[fits.reliable].labels == tuple(GOOD)
    with pytest.raises(KeyError, match="no member has the label 'short'; they start with '\\$x"):
        fits[2:]["short"]


def test_a_number_that_is_a_label_never_means_a_position():
    fits = il.fit_each(
        lambda x, at: -((x - at) ** 2), {7: {"at": 7.0}, 0: {"at": 0.0}}, position=0.0
    )
    means = [float(fit.mixture.means[0, 0]) for fit in (fits[0], fits[np.int64(7)], *fits)]
    np.testing.assert_allclose(means, [0, 7, 7, 0], atol=0.01)
    with pytest.raises(KeyError, match="label 1"):
        fits[1]


def test_a_member_has_its_own_rows_and_the_batch_what_all_share():
    fits, (x, y) = regressions(), GOOD["short"].values()
    data = il.to_arviz(KEY, fits["short"], 50)
    b, line = (np.asarray(data.posterior[name][0]) for name in ("b", "line"))
    np.testing.assert_allclose(line, b[:, :1] + b[:, 1:] * (x - x.mean()), atol=1e-5)
    np.testing.assert_allclose(data.log_likelihood["y"][0], stats.norm.logpdf(y, line), atol=1e-4)
    np.testing.assert_allclose(data.observed_data["y"], y, rtol=1e-6)
    draws = fits.sample(KEY, 4000)
    assert set(draws) == {"b", "intercept"}
    np.testing.assert_allclose(
        draws["intercept"][1], draws["b"][1] @ np.array([1, -x.mean()]), atol=1e-4
    )
    assert_trees_close(jax.jit(lambda fits: fits.sample(KEY, 4000))(fits), draws, atol=1e-4)


def test_tables_of_estimates():
    fits = regressions()
    frame = fits.to_dataframe()
    assert list(frame.index[3:6]) == [("short", name) for name in ("b[0]", "b[1]", "intercept")]
    _, mean, sd = centred_answer(**GOOD["long"])
    expected = np.stack([mean, sd, mean - 1.645 * sd, mean, mean + 1.645 * sd], axis=1)
    np.testing.assert_allclose(frame.loc["long"].iloc[:2, :5], expected, atol=0.12 * sd.min())
    assert frame.loc["gap", "mean"].isna().all() and not frame.loc["gap", "reliable"].any()
    lines = [line.split() for line in fits.summary().splitlines()]
    (row,) = (line for line in lines if line[:2] == ["long", "b[0]"])
    assert float(row[2]) == pytest.approx(mean[0], abs=0.01) and ["gap", "NOT", "RELIABLE"] in lines
    single = fits["short"].to_dataframe()
    assert len(single) == 6 and single.loc["b[1]", "sd"] == pytest.approx(
        frame.loc["short"].loc["b[1]", "sd"], rel=0.1
    )


def test_a_forest_across_members():
    matplotlib.use("agg")
    ax = il.plot.forest(regressions(), ["b[1]"], sort=True)
    ax.figure.canvas.draw()
    order = sorted(GOOD, key=lambda label: centred_answer(**GOOD[label])[1][1])
    assert [text.get_text() for text in ax.get_yticklabels()] == [*map(str, order), "gap", "uneven"]
    assert ax.get_title().startswith("NOT RELIABLE: 2 members")
    matplotlib.pyplot.close("all")


def test_arviz_has_a_dimension_for_members():
    posterior = il.to_arviz(KEY, regressions(), 2000, num_chains=2).posterior
    assert posterior["b"].dims[:3] == ("chain", "draw", "member")
    log_z, mean, sd = centred_answer(**GOOD["long"])
    own = posterior["b"].sel(member="long")
    assert_moments(own.values.reshape(-1, 2), mean, sd)
    assert own.reliable and float(own.log_evidence) == pytest.approx(log_z, abs=0.01)


def test_saving_and_pickling_keep_labels_and_causes(tmp_path):
    fits = regressions()
    il.save(tmp_path / "fits.npz", fits)
    loaded, copied = il.load(tmp_path / "fits.npz"), pickle.loads(pickle.dumps(fits))
    for other in loaded, copied:
        assert other.labels == fits.labels and other["uneven"].summary() == fits["uneven"].summary()
        assert np.array_equal(other["a", 1].sample(KEY, 9)["b"], fits["a", 1].sample(KEY, 9)["b"])
        assert_trees_close(other.sample(KEY, 4000), fits.sample(KEY, 4000), atol=1e-5)
        assert_trees_close(other["long"].sample(KEY, 9), fits["long"].sample(KEY, 9), atol=1e-5)
    terms = [il.to_arviz(KEY, one["long"], 9).log_likelihood["y"] for one in (loaded, fits)]
    np.testing.assert_allclose(*terms, atol=1e-5)


def test_bayes_factors_by_member():
    def level(x, y):
        numpyro.sample(
            "y", dist.Normal(numpyro.sample("b", dist.Normal(0, 3 / len(y) ** 0.25))), obs=y
        )

    fits, null = regressions(), quietly(il.fit_each, level, dict(reversed(DATASETS.items())))
    found = il.compare({"level": null, "slope": fits})
    frame = found.to_dataframe()
    for label, data in GOOD.items():
        gap, at = (
            centred_answer(**data)[0] - centred_answer(**data, columns=1)[0],
            found.labels.index(label),
        )
        np.testing.assert_allclose(found.log_bayes_factor[at], [0, gap], atol=0.01)
        assert found.probability[at, 1] == pytest.approx(1 / (1 + np.exp(-gap)), abs=0.005)
    assert frame.loc["long"].loc["slope", "log_bayes_factor"] == pytest.approx(gap, abs=0.01)
    assert np.isnan(found.probability[found.labels.index("uneven")]).all()
    assert "FAILED" in repr(found) and "<b>" not in found._repr_html_()
    assert "different values" not in repr(found)
    other = quietly(il.fit_each, level, DATASETS | {"short": GOOD["short"] | {"y": np.ones(3)}})
    assert "observe different values" in repr(il.compare({"level": other, "slope": fits}))
    with pytest.raises(ValueError, match="same members, but only one has 'gap'"):
        il.compare({"level": null, "slope": fits[1:]})
