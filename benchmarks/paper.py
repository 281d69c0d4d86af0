"""The paper's examples: our L1 error beside the paper's s, as the median over keys."""

import argparse
import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

import iterlap_jax as il
from benchmarks import common
from iterlap_jax import examples
from iterlap_jax.examples import Example


class Case(NamedTuple):
    """One fit, the L1 that we aim for, and the paper's s and seconds in R."""

    example: Example
    method: Any
    goal: Any = ""
    paper_s: Any = ""
    paper_seconds: Any = ""
    note: str = ""


_UNCORRECTED = il.ModIterLap(max_components=200, num_correction_steps=0)
CASES = [
    Case(examples.EXAMPLE_1, il.ModIterLap(max_duplicates=0), note="unscaled"),
    Case(examples.EXAMPLE_1, il.ModIterLap(max_duplicates=0, hessian_scale=1.5), note="κ_a 1.5"),
    Case(examples.EXAMPLE_1, il.ModIterLap(max_duplicates=3), note="n_dup 3, κ_b 1.25"),
    Case(examples.EXAMPLE_2, il.IterLap(max_components=50), 0.62, 0.424, 0.222),
    Case(examples.EXAMPLE_2, il.ModIterLap(max_components=50), 0.078, 0.078, 1.14),
    Case(examples.EXAMPLE_2, il.RefinedIterLap(max_components=50, tolerance=0), 0.015),
    Case(examples.EXAMPLE_3, il.IterLap(max_components=100), 0.25, 0.602, 0.3),
    Case(examples.EXAMPLE_3, il.ModIterLap(max_components=100), 0.066, 0.066, 5.09),
    Case(examples.EXAMPLE_3, il.RefinedIterLap(max_components=50, tolerance=0), 0.02),
    Case(examples.EXAMPLE_4, il.IterLap(max_components=200), 1.1, 0.733, 1.48),
    Case(examples.EXAMPLE_4, il.ModIterLap(max_components=200), 0.3, 0.115, 123),
    Case(examples.EXAMPLE_4, _UNCORRECTED, 0.3, note="uncorrected"),
    Case(examples.EXAMPLE_4, il.RefinedIterLap(max_components=128, tolerance=0), 0.06),
    Case(examples.EXAMPLE_5, il.IterLap(max_components=200), "", 0.763, 4.44),
    Case(examples.EXAMPLE_5, il.ModIterLap(max_components=200), 1.4, 0.522, 146),
    Case(examples.EXAMPLE_5, _UNCORRECTED, 1.4, note="uncorrected"),
    Case(examples.EXAMPLE_5, il.RefinedIterLap(max_components=345, tolerance=0), 0.55),
    Case(examples.EXAMPLE_6, il.IterLap(max_components=30), "", "0.125; 0.135", 0.498),
    Case(examples.EXAMPLE_6, il.ModIterLap(max_components=30), "0.03; 0.032", "0.03; 0.032", 5.02),
    Case(examples.BANANA, il.RefinedIterLap(max_components=32, tolerance=0), 0.05),
]


def error_in_precisions(fit: il.Fit) -> Array:
    """Example 6's s on a regular grid of λ = exp τ."""
    target = examples.EXAMPLE_6
    return il.compare_on_grid(
        lambda precisions: target.logdensity_fn(jnp.log(precisions)) - jnp.log(precisions).sum(),
        lambda precisions: fit.log_prob(jnp.log(precisions)) - jnp.log(precisions).sum(),
        il.grid(np.linspace(0.05, 1.0, 100), np.linspace(0.05, 20, 600)),
    ).s


def report(case: Case, num_keys: int) -> None:
    target = case.example
    runs = common.run_keys(
        lambda key: il.fit(
            target.logdensity_fn,
            target.position,
            starts=target.starts,
            key=key,
            method=case.method,
            jit=True,
        ),
        num_keys,
    )
    error = f"{common.median(map(target.l1_error, runs.results)):.3f}"
    if target is examples.EXAMPLE_6:
        error = f"τ {error}; λ {common.median(map(error_in_precisions, runs.results)):.3f}"
    components = common.median(fit.mixture.num_components for fit in runs.results)
    common.row(
        target.name,
        f"{type(case.method).__name__} {case.note}".strip(),
        f"{components:g} of {case.method.max_components}",
        *(error, case.goal, case.paper_s),
        *(runs.compile_seconds, runs.run_seconds, case.paper_seconds),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", default=["IterLap", "ModIterLap", "RefinedIterLap"])
    parser.add_argument("--examples", nargs="+", help="any of 1 to 6, and banana")
    parser.add_argument("--keys", type=int, default=5)
    parser.add_argument("--float32", action="store_true")
    parser.add_argument("--max-components", type=int, help="instead of each case's own")
    options = parser.parse_args()
    common.configure(x64=not options.float32)
    common.header(
        *("target", "method", "components", "L1", "goal", "paper's s"),
        *("compile, s", "run, s", "paper, s"),
    )
    for case in CASES:
        is_chosen = not options.examples or case.example.name.split()[-1] in options.examples
        if is_chosen and type(case.method).__name__ in options.methods:
            size = options.max_components or case.method.max_components
            method = dataclasses.replace(case.method, max_components=size)
            report(case._replace(method=method), options.keys)
    print(f"\nPeak memory: {common.peak_gigabytes():.2f} GB")


if __name__ == "__main__":
    main()
