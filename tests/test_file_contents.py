"""A file holds only what was asked for, and loads within bounds or not at all."""

import datetime
import functools
import io
import json
import pickle
import zipfile

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax import lax

import iterlap_jax as il
from iterlap_jax._model.program import trace
from iterlap_jax._results.packing import Packer
from iterlap_jax._unstable.padding import ENTRYWISE
from tests.helpers import KEY, ROOT, assert_trees_close, finish, quietly, start_python
from tests.test_saved_models import A, through_a_file

pytestmark = pytest.mark.usefixtures("lenient")
RANDOM = np.random.default_rng(0)
TOWNS = {
    name: {"x": RANDOM.normal(size=size), "y": RANDOM.normal(size=size)}
    for name, size in {"Alta": 9, "Bodø": 7, "Hamar": 300, "Moss": 7}.items()
}
TOWNS["Risør"] = {"x": RANDOM.normal(size=3), "y": RANDOM.normal(size=4)}


def regression(x, y):
    slope = numpyro.sample("slope", dist.Normal())
    numpyro.deterministic("double", slope + slope)
    numpyro.deterministic("offset", slope - y.mean())
    numpyro.sample("y", dist.Normal(numpyro.deterministic("fitted", slope * x)), obs=y)


@functools.cache
def towns():
    return quietly(il.fit_each, regression, TOWNS)


def unpacked(path):
    with zipfile.ZipFile(path) as archive:
        return b"".join(map(archive.read, archive.namelist()))


def traces_of(dataset):
    numbers = [*dataset["x"], *dataset["y"], dataset["y"].mean()]
    return [kind(x).tobytes() for x in numbers for kind in (np.float32, np.float64)]


@pytest.mark.parametrize(
    "index",
    [["Bodø"], slice(1, 3), np.arange(5) % 2 > 0, "Moss", ["Risør"], "Risør", ["Risør", "Moss"]],
)
def test_part_of_a_batch_holds_nothing_of_the_others(index, tmp_path):
    part, path = towns()[index], tmp_path / "part.npz"
    il.save(path, part)
    kept = [index] if isinstance(index, str) else part.labels
    for content in unpacked(path), pickle.dumps(part):
        for name in TOWNS.keys() - kept:
            labels = [
                text.encode(code)
                for text in (name, json.dumps(name)[1:-1])
                for code in ("utf-8", "utf-32-le")
            ]
            assert not [x for x in [*labels, *traces_of(TOWNS[name])] if x in content]
    for copy in il.load(path), pickle.loads(pickle.dumps(part)):
        assert copy.summary() == part.summary()
        if "Moss" in kept:
            member = copy if isinstance(index, str) else copy["Moss"]
            observed = il.to_arviz(KEY, member, 2).observed_data["y"]
            np.testing.assert_allclose(observed, TOWNS["Moss"]["y"], rtol=1e-6)


@pytest.mark.parametrize("kind", ["single", "member", "batch"])
def test_without_data_it_keeps_the_draws_and_names_what_went(kind, tmp_path):
    path = tmp_path / "fit.npz"
    fit = il.fit_numpyro(regression, kwargs=TOWNS["Alta"]) if kind == "single" else towns()
    fit = fit["Alta"] if kind == "member" else fit
    with pytest.warns(UserWarning, match="without the data y; the sites fitted, offset; .* of.* y"):
        il.save(path, fit, data=False)
    content, loaded = unpacked(path), il.load(path)
    assert not [x for dataset in TOWNS.values() for x in traces_of(dataset) if x in content]
    assert "Saved without the data y" in loaded.summary()
    draws = loaded.sample(KEY, 5)
    assert_trees_close(
        draws, {name: fit.sample(KEY, 5)[name] for name in ("double", "slope")}, atol=1e-6
    )
    data = il.to_arviz(KEY, loaded["Alta"] if kind == "batch" else loaded, 5)
    assert not hasattr(data, "observed_data") and not hasattr(data, "log_likelihood")


def test_a_single_fit_keeps_typed_numbers_and_its_prior(tmp_path):
    def model(y):
        mean = numpyro.sample("mean", dist.Normal(0, 2.5))
        numpyro.deterministic("percent", 100 * mean)
        numpyro.deterministic("residual", y[0] - mean)
        numpyro.sample("y", dist.Normal(mean), obs=y)

    with pytest.warns(UserWarning, match="the sites residual; the pointwise log density of y.$"):
        il.save(tmp_path / "fit.npz", il.fit_numpyro(model, args=(np.array([3.5]),)), data=False)
    data = il.to_arviz(KEY, il.load(tmp_path / "fit.npz"), 5, log_prior=True)
    np.testing.assert_allclose(data.posterior["percent"], 100 * data.posterior["mean"], rtol=1e-5)
    assert list(data.log_prior) == ["mean"]


def test_a_plain_density_has_no_data_to_lose(tmp_path, recwarn):
    il.save(tmp_path / "fit.npz", il.fit(lambda x: -(x**2), 0.0), data=False)
    assert not recwarn and "without" not in il.load(tmp_path / "fit.npz").summary()


def operands_for(name):
    whole = (1000 * A).astype(np.int32)
    if name in ("and", "not", "or", "xor", "clz", "population_count", "mulhi") or "shift" in name:
        return whole, whole.T % 5
    return A + (name in ("acosh", "zeta")), A.T, A[::-1]


OTHER_CALLS = {
    "bitcast_convert_type": lambda a, *_: lax.bitcast_convert_type(a, np.int32),
    "convert_element_type": lambda a, *_: lax.convert_element_type(9 * a, np.int32),
    "integer_pow": lambda a, *_: lax.integer_pow(a, -3),
    "polygamma": lambda a, *_: lax.polygamma(jnp.ones_like(a), a),
    "polynomial": lambda a, b, c: lax.polynomial(a, [b, 2.0, c]),
    "reduce_precision": lambda a, *_: lax.reduce_precision(a, 5, 4),
    "regularized_incomplete_beta": lax.betainc,
    "round": lambda a, *_: lax.round(9 * a),
    "select_n": lambda a, b, c: lax.select_n(a > 0.5, b, c),
    **{
        name: lambda a, *_, name=name: getattr(lax, name)(lax.complex(a, 2 * a))
        for name in ("conj", "imag", "real")
    },
}


def test_every_entrywise_operation_is_saved_or_named():
    def call(name, a):
        function = (
            OTHER_CALLS.get(name) or getattr(lax, f"bitwise_{name}", None) or getattr(lax, name)
        )
        operands = [jnp.asarray(x) + (0 * a).astype(x.dtype) for x in operands_for(name)]
        for count in 3, 2, 1:
            try:
                return jnp.real(function(*operands[:count]))
            except TypeError:
                continue
        raise AssertionError(name)

    internal = {"add_any", "copy", "copy_p", "eq_to", "le_to", "lt_to"}
    names = [
        x for x in sorted(ENTRYWISE - internal) if hasattr(lax, x) or hasattr(lax, f"bitwise_{x}")
    ]
    names.append("regularized_incomplete_beta")
    program, packer = trace(lambda a: {name: call(name, a) for name in names}, A), Packer()
    packer.pack(program)
    assert len(names) > 70 and set(packer.left_out) <= {"mulhi", "reduce_precision"}
    found, expected = through_a_file(program)[0].call_compiled(A), program.call_compiled(A)
    assert_trees_close(found, {name: expected[name] for name in found}, rtol=1e-4, atol=1e-6)


def test_common_distributions_are_saved_whole():
    def densities(a):
        families = [dist.Beta(a, 2.0), dist.TruncatedNormal(a, low=0.0), dist.StudentT(3 + a)]
        families += [dist.Gamma(a), dist.VonMises(a, 1.0), dist.Weibull(a, 2.0), dist.LogNormal(a)]
        counts = [dist.NegativeBinomial2(a, 2.0), dist.BetaBinomial(a, 1.0, 9), dist.Poisson(a)]
        terms = [x.log_prob(0.4) for x in families] + [x.log_prob(3) for x in counts]
        return [*terms, jax.scipy.special.ndtr(a), jax.scipy.special.ndtri(a), jnp.sinc(a)]

    program = trace(densities, A)
    found = through_a_file(program)[0].call_compiled(A)
    assert_trees_close(found, program.call_compiled(A), rtol=1e-4, atol=1e-5)


def test_no_operation_loads_as_another():
    def sites(a):
        at = -4 + (a[0, 0] > 2)
        return {"applied": a[0].at[0].apply(jnp.exp), "read": a[0, :3][at]}

    program, packer = trace(sites, A), Packer()
    packer.pack(program)
    assert list(packer.left_out) == ["applied"]
    assert through_a_file(program)[0].call_compiled(A) == {"read": program.call_compiled(A)["read"]}


def test_a_function_that_lax_has_lost_does_not_break_the_import():
    lost = "lax.zeta, lax.reduce_xor, lax.split, lax.scatter_sub"
    finish(start_python("-c", f"from jax import lax; del {lost}; import iterlap_jax"))


@pytest.mark.parametrize(
    "labels",
    [
        np.array([2020, 2021]),
        np.array([True, False]),
        [(np.int64(2021), "a"), (np.int32(2022), np.str_("b"))],
        np.array(["2020-01-01", "2021-01-01"], "datetime64[ns]"),
        [datetime.date(2020, 1, 1), np.float32(0.5)],
    ],
)
def test_numpys_labels_come_back_as_they_were(labels, tmp_path):
    datasets = {label: {"y": float(at)} for at, label in enumerate(labels)}
    il.save(
        tmp_path / "fits.npz", il.fit_each(lambda x, y: -((x - y) ** 2), datasets, position=0.0)
    )
    loaded = il.load(tmp_path / "fits.npz")
    assert loaded.labels == tuple(datasets)
    assert loaded[labels[1]].mixture.mean()[0] == pytest.approx(1, abs=0.01)


def test_a_read_only_file_stays(tmp_path):
    path = tmp_path / "fit.npz"
    path.write_text("older")
    path.chmod(0o444)
    with pytest.raises(PermissionError, match="read-only"):
        il.save(path, towns())
    assert path.read_text() == "older" and list(tmp_path.iterdir()) == [path]


def with_site(steps, shape=(), constants=()):
    """Give a change to the header, after which the last of `steps` gives a site."""

    def change(header):
        program = header["model"]["space"][1]["derive"]
        first = len(program[3]) - 1 + len(constants)
        program[1] = {
            "constants": list(constants),
            "steps": steps(first),
            "outputs": [first + len(steps(first)) - 1],
        }
        program[2], program[4] = ["list"], ["dict", ["site", ["type", shape, "float32"]]]

    return change


TRUE = {"constants": [["number", True, "bool"]], "steps": [], "outputs": [1]}
SAME = {"constants": [], "steps": [], "outputs": [0]}
ZERO = ["number", 0.0, "float32"]
GREEDY = {
    "a huge type": lambda header: header["model"].update(labels=["number", 1, "(50000000,)f8"]),
    "a huge site": with_site(
        lambda _: [["iota", [], ["float32", [2 * 10**9], 0], []]], [2 * 10**9]
    ),
    "a large site": with_site(lambda _: [["iota", [], ["float32", [10**8], 0], []]], [10**8]),
    "a huge parameter": lambda header: header["parameters"][0].update(shape=[10**5, 10**5]),
    "many results": with_site(
        lambda at: [["iota", [], ["float32", [10**8], 0], []], ["unstack", [at], [0], []]]
    ),
    "an endless loop": with_site(
        lambda at: [["while", [at - 1], {"cond_nconsts": 0, "body_nconsts": 0}, [TRUE, SAME]]],
        (),
        [ZERO],
    ),
    "an endless scan": with_site(
        lambda at: [
            [
                "scan",
                [at - 1],
                {
                    "length": 10**12,
                    "reverse": False,
                    "unroll": 1,
                    "num_carried": 1,
                    "num_stacked": 0,
                },
                [{"constants": [], "steps": [], "outputs": [0]}],
            ]
        ],
        (),
        [ZERO],
    ),
}


@pytest.mark.parametrize("name", GREEDY)
def test_a_small_file_that_asks_for_much_is_refused(name, tmp_path):
    arrays = dict(np.load(ROOT / "tests" / "data" / "format_6.npz"))
    header = json.loads(str(arrays["iterlap_jax"]))
    GREEDY[name](header)
    np.savez(tmp_path / "greedy.npz", **arrays | {"iterlap_jax": json.dumps(header)})
    with pytest.raises(ValueError, match=r"is refused|no type of numbers|larger than the draws"):
        il.load(tmp_path / "greedy.npz")


def test_so_is_one_that_is_packed_by_bzip2(tmp_path):
    content = io.BytesIO()
    np.save(content, np.zeros(1000))
    with zipfile.ZipFile(tmp_path / "fit.npz", "w", zipfile.ZIP_BZIP2) as archive:
        archive.writestr("iterlap_jax.npy", content.getvalue())
    with pytest.raises(ValueError, match="another method than deflate"):
        il.load(tmp_path / "fit.npz")


def test_a_site_that_no_reader_would_allow_is_left_out_when_saving():
    packer = Packer()
    packer.pack(trace(lambda a: {"huge": jnp.full(10**8, a[0, 0]), "small": a}, A))
    assert list(packer.left_out) == ["huge"]


def test_a_pickle_names_the_likelihood_that_it_cannot_hold():
    @jax.custom_jvp
    def outside(x):
        return jax.pure_callback(np.asarray, x, x, vmap_method="sequential")

    outside.defjvp(lambda primals, tangents: (outside(*primals), tangents[0]))

    def model():
        numpyro.sample("y", dist.Normal(outside(numpyro.sample("mean", dist.Normal()))), obs=1.0)

    fit = il.fit_numpyro(model)
    with pytest.warns(UserWarning, match="lacks the pointwise log density"):
        assert pickle.loads(pickle.dumps(fit)).summary() == fit.summary()
