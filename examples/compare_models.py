"""Which model explains these lifetimes? Compare one-step, multi-step and cap models by AIC.

The data are simulated: three steps in a row at 0.008 /s, filmed every 5 s for 800 s.
Run it as ``python examples/compare_models.py [PICTURE.png]``.
"""

import sys
from pathlib import Path

import mesolve as ms

HERE = Path(__file__).parent


def fit_all() -> dict[str, ms.Fit]:
    """The fits, from the best to the worst."""
    times = ms.read_times(HERE / "lifetimes.csv", "time")
    censored = ms.read_times(HERE / "lifetimes.csv", "censored")
    steps = ms.load(HERE / "steps.toml")
    candidates = {f"{n}-step": (steps.replace(steps=n), ["k"]) for n in (1, 2, 3, 4)}
    cap = ms.Polymer(growth=0.1, hydrolysis=0.2, nucleus=10)
    candidates["cap of 10"] = (cap, ["growth", "hydrolysis"])
    fits = {
        name: ms.fit(model, times, free, censored, resolution=5)
        for name, (model, free) in candidates.items()
    }
    return dict(sorted(fits.items(), key=lambda item: item[1].aic))


def main(picture: str | None = None) -> None:
    fits = fit_all()
    best = next(iter(fits.values()))
    print(f"{'model':10} {'AIC - best':>10}  estimates, per second")
    for name, result in fits.items():
        estimates = (
            f"{p} = {v:.3g} +- {result.stderr[p]:.2g}" for p, v in result.parameters.items()
        )
        print(f"{name:10} {result.aic - best.aic:10.1f}  {', '.join(estimates)}")
    print("95% interval of k in the best model: {:.5f} to {:.5f}".format(*best.interval("k")))
    if picture:
        ax = None
        for name, result in fits.items():
            ax = result.plot(ax)
            ax.lines[-1].set_label(name)
        ax.legend()
        ax.figure.savefig(picture)


if __name__ == "__main__":
    main(*sys.argv[1:])
