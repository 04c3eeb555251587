"""The further questions: derivatives beside the solve that they rest on, and the final length."""

from collections.abc import Iterator

import mesolve as ms
from validation.benchmarks.measure import Row, measure

STEP = 1e-4  # of the central differences that check the derivatives, relative to the parameter


def toggle(scale):
    """Two genes that repress each other, with ten parameters."""
    jumps, values = [], {}
    for own, other, rate in (("x", "y", 300), ("y", "x", 250)):
        made = f"leak_{own} + make_{own} / (1 + ({other} / half_{own}) ** hill_{own})"
        jumps += [({own: 1}, made), ({own: -1}, f"decay_{own} * {own}")]
        given = {
            "leak": 30 * scale,
            "make": rate * scale,
            "half": 200 * scale,
            "hill": 1.5,
            "decay": 1,
        }
        values |= {f"{name}_{own}": value for name, value in given.items()}
    return ms.Model(start={"x": 0, "y": 0}, jumps=jumps, parameters=values)


def loop(scale):
    """A transcript, its protein, and a modified form that represses it, with ten parameters."""
    jumps = [
        ({"x": 1}, "leak + make / (1 + (z / half) ** hill)"),
        ({"x": -1}, "decay * x"),
        ({"y": 1}, "translate * x"),
        ({"y": -1}, "loss * y"),
        ({"y": -1, "z": 1}, "modify * y"),
        ({"y": 1, "z": -1}, "undo * z"),
        ({"z": -1}, "clear * z"),
    ]
    values = {"leak": 2 * scale, "make": 30 * scale, "half": 20 * scale, "hill": 2, "decay": 1}
    values |= {"translate": 2, "loss": 0.5, "modify": 1, "undo": 0.2, "clear": 1}
    return ms.Model(start=dict.fromkeys("xyz", 0), jumps=jumps, parameters=values)


def solve(model):
    ms.steady_state(model(0.3)).mean("x")
    return lambda: ms.steady_state(model(1)).mean("x")


def derivatives(model):
    ms.steady_state(model(0.3)).sensitivity("x")
    steady = ms.steady_state(model(1))
    return lambda: steady.sensitivity("x")


def final_length(random):
    def find():
        polymer = ms.Polymer(growth=89, unbinding=44, hydrolysis=45.5, random_hydrolysis=random)
        final = ms.first_passage(polymer).final
        lengths = final.marginal("length")
        return lengths @ range(len(lengths)), final.mean("length"), final.method

    ms.first_passage(ms.Polymer(growth=1, hydrolysis=2, random_hydrolysis=random)).final.marginal(
        "length"
    )
    return find


def run() -> Iterator[Row]:
    for work, model in (("two variables", toggle), ("three variables", loop)):
        one, ten = (measure(task, model, repeats=2, cores=1) for task in (solve, derivatives))
        name, value = next(iter(model(1).parameters.items()))
        up, down = (
            ms.steady_state(model(1).replace(**{name: value * (1 + step)})).mean("x")
            for step in (STEP, -STEP)
        )
        error = abs((up - down) / (2 * STEP * value) / ten.value[name] - 1)
        ratio = ten.seconds / one.seconds
        yield Row(
            f"Ten derivatives of a steady mean in {work}",
            *(ten.value.method, str(ten), f"the steady state itself: {one}"),
            *(f"{error:.0e} from a central difference", f"{ratio:.2f}x one solve"),
            *("at most 2x", ratio <= 2),
        )
    for work, random in (("", 0), (", with random hydrolysis 1e-4", 1e-4)):
        found = measure(final_length, random)
        listed, mean, method = found.value
        yield Row(
            f"The length at catastrophe at real scale{work}",
            *(method, str(found), "", f"{abs(listed / mean - 1):.0e} in the mean"),
            *(f"{found.seconds:.2f} s", "about 1 s", found.seconds <= 1.5),
        )
