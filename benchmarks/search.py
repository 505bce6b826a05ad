"""Regret of the default search against peers, on BBOB functions and two with two inputs."""

import numpy as np

from benchmarks.common import Record, latin_hypercube, parser, timed
from benchmarks.search_peers import PEERS

# inputs: (BBOB functions, initial points, steps)
SUITES = {
    20: ((8, 10, 15, 16, 17, 18, 19, 20, 21, 22, 24), 40, 80),
    50: ((8, 15, 17, 21), 60, 100),
}


def bbob(number, d, instance):
    """The regret of a BBOB function, over the unit cube."""
    import ioh

    problem = ioh.get_problem(number, instance, d)
    return lambda x: problem(10 * np.asarray(x) - 5) - problem.optimum.y


def trace(method, regret, start, steps, seed, device):
    """Run a method. Return its best regret after the design and after each step."""
    values = []

    def fun(x):
        values.append(float(regret(x)))
        return values[-1]

    _, seconds = timed(lambda: method(fun, start, steps, seed, device), device)
    best = np.minimum.accumulate(values)[len(start) - 1 :]
    assert len(best) == steps + 1
    return {"seconds": round(seconds, 2), "best": [float(f"{v:.5g}") for v in best]}


def main():
    options = parser(__doc__)
    options.add_argument("--methods", nargs="*")
    options.add_argument("--dims", nargs="*", type=int)
    options = options.parse_args()
    record = Record("search", options)
    for d in options.dims:
        functions, initial, steps = SUITES[d]
        for seed in range(options.seeds):
            for number in functions:
                for name in options.methods:
                    if (name, d) == ("botorch", 50) and seed:
                        continue
                    record.run(
                        lambda: trace(
                            PEERS[name],
                            bbob(number, d, seed + 1),
                            latin_hypercube(initial, d, seed),
                            steps,
                            seed,
                            options.device,
                        ),
                        case=f"F{number}",
                        d=d,
                        seed=seed,
                        method=name,
                    )


if __name__ == "__main__":
    main()
