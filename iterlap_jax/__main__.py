"""`python -m iterlap_jax`: fit the paper's Example 3, print the summary and save a plot."""

import argparse
import importlib.util

import iterlap_jax as il


def main() -> None:
    """Run the demonstration."""
    parser = argparse.ArgumentParser(prog="python -m iterlap_jax", description=__doc__)
    parser.add_argument("--plot", default="iterlap_demo.png", help="where to save the picture")
    path = parser.parse_args().plot

    target = il.examples.EXAMPLE_3
    print("Fitting two curved modes, whose exact log evidence is 0.\n")
    fit = il.fit(target.logdensity_fn, target.position)
    print(fit.summary())
    if importlib.util.find_spec("matplotlib") is None:
        print("\nFor a plot, install matplotlib.")
        return
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    il.plot.contours(target.logdensity_fn, fit, ax=left)
    il.plot.history(fit, ax=right)
    figure.savefig(path, dpi=110)
    print(f"\nSaved {path}")


if __name__ == "__main__":
    main()
