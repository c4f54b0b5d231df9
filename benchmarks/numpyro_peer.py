"""Paci and Gelfand's model under NumPyro's NUTS. Run by `speed`, in the peers' own environment.

It is set up for its best speed: the log variances white in the cosine basis, each error standardised as if its
neighbours had none, and the stations' process integrated out. It prints one line of JSON for each seed.
"""

import json
import sys
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.infer import NUTS
from scipy.fft import idct
from scipy.ndimage import laplace

numpyro.enable_x64()
Position = dict[str, jax.Array]


def potential(
    field: np.ndarray, position: np.ndarray, residual: np.ndarray, correlation: np.ndarray
) -> Callable[[Position], jax.Array]:
    """`scalars` are the logs of tau^2, tau*^2, the stations' sill and their nugget, and then the level."""
    down, across = (idct(np.eye(size), norm="ortho", axis=0) for size in field.shape)
    frequencies = np.add.outer(*(4 * np.sin(np.pi * np.arange(size) / (2 * size)) ** 2 for size in field.shape))
    frequencies[0, 0] = np.inf  # the level stands for this mode
    sides = np.add.outer(*(2 - np.isin(np.arange(size), (0, size - 1)) for size in field.shape))
    peaks, (spectrum, modes) = -laplace(field, mode="nearest"), np.linalg.eigh(correlation)

    def energy(at: Position) -> jax.Array:
        logs, level = at["scalars"][:4], at["scalars"][4]
        tau2, tau2_star, sill, nugget = jnp.exp(logs)
        variance = jnp.exp(level + jnp.sqrt(tau2_star) * down @ (at["white"] / np.sqrt(frequencies)) @ across.T)
        shrink = 1 / (1 + variance * sides / tau2)
        standard = jnp.sqrt(variance) * shrink * peaks / tau2 + jnp.sqrt(shrink) * at["noise"]
        error = jnp.sqrt(variance) * standard
        bumps = sum((jnp.diff(field - error, axis=axis) ** 2).sum() for axis in (0, 1))
        spread = sill * np.maximum(spectrum, 0) + nugget
        stations = (((error.ravel()[position] - residual) @ modes) ** 2 / spread + jnp.log(spread)).sum()
        cells = (at["white"] ** 2 + standard**2 - jnp.log(shrink)).sum() + bumps / tau2 + (field.size - 1) * logs[0]
        return (stations + cells + (level / 3) ** 2) / 2 + (2 * logs + jnp.exp(-logs)).sum()

    return energy


def main(path: str, warm_up: int, draws: int, seeds: int, acceptance: float) -> None:
    arrays = dict(np.load(path))
    kernel = NUTS(potential_fn=potential(**arrays), max_tree_depth=8, target_accept_prob=acceptance)
    zeros = jnp.zeros(arrays["field"].shape)
    start = {"scalars": jnp.array([0, 0, 0, 0, -2.0]), "white": zeros, "noise": zeros}
    states = [kernel.init(jax.random.PRNGKey(seed), warm_up, start, (), {}) for seed in range(seeds)]

    def step(state: object, _: None) -> tuple[object, tuple[jax.Array, ...]]:
        state = kernel.sample(state, (), {})
        return state, (state.z["scalars"], state.diverging, state.num_steps)

    chain = jax.jit(lambda state: jax.lax.scan(step, state, length=warm_up + draws)[1]).lower(states[0]).compile()
    for state in states:
        began = time.process_time()
        scalars, diverged, steps = (np.asarray(part) for part in chain(state))
        found = {
            "seconds": time.process_time() - began,
            "diverged": diverged[warm_up:].mean(),
            "steps": int(steps.sum()),
        }
        print(json.dumps(found | {"draws": scalars[warm_up:].tolist()}), flush=True)


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:5]), float(sys.argv[5]))
