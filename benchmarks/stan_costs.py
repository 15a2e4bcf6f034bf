"""What the mixed model's Stan program costs: `python -m benchmarks.stan_costs`."""

import time
from importlib import import_module

import numpy as np

import pystanpfa as pfa
from pystanpfa.analysis import model_and_settings
from pystanpfa.inference.stan.coordinates import mode_at
from pystanpfa.inference.stan.embedded import EmbeddedEngine
from pystanpfa.inference.stan.programs import assemble, uses_shortcut

from .processes import call

# Taxa, traits, factors and the share of missing cells. Only complete data take the shortcut.
CASES = ((100, 12, 3, 0.1), (3000, 11, 3, 0.1), (150, 40, 3, 0.1), (150, 150, 5, 0.0))
REPEATS = 7
LIMIT_SECONDS = 300


def one_gradient(n_taxa: int, n_traits: int, k: int, missing: float) -> tuple[str, float]:
    """Which likelihood the program has, and the median CPU seconds of its gradient."""
    data = pfa.simulate(
        n_taxa, n_traits, k, model="mixed", missing=missing, standardize="each", seed=1
    ).data
    model, settings = model_and_settings(data, k, model="mixed", seed=1)
    program, values, _ = assemble(data, model, settings, mode_at(data, np.eye(k, n_traits)))
    engine = EmbeddedEngine(program, values)
    seconds = []
    for position in np.random.default_rng(1).normal(0, 0.3, (REPEATS, engine.size)):
        began = time.process_time()
        density, _ = engine.log_density(position)
        seconds.append(time.process_time() - began)
        if not np.isfinite(density):
            raise RuntimeError("The point has no density, so its gradient was not computed.")
    return "shortcut" if uses_shortcut(data, model) else "traversal", float(np.median(seconds))


def main() -> None:
    print(f"| N | P | K | Likelihood | One gradient | Memory |\n{'|---' * 6}|")
    for n, p, k, missing in CASES:
        (kind, seconds), usage = call(
            one_gradient, limit=LIMIT_SECONDS, n_taxa=n, n_traits=p, k=k, missing=missing
        )
        costs = f"{1000 * seconds:.0f} ms | {usage.megabytes / 1000:.1f} GB"
        print(f"| {n:,} | {p} | {k} | {kind} | {costs} |", flush=True)


if __name__ == "__main__":
    # The fresh processes find `one_gradient` by its module's name, which must not be __main__.
    import_module("benchmarks.stan_costs").main()
