"""The reference intensity model in PyMC and nutpie. Run by `speed`, in the peers' own environment.

It is set up for its best speed: equal excesses pooled, the centred field, a low-rank mass matrix.
Reads the model's arrays from an .npz file, and prints one line of JSON for each seed.
"""

import json
import sys
import time

import arviz
import numpy as np
import nutpie
import pymc
import pytensor.tensor as tensor


def build(site: np.ndarray, excess: np.ndarray, count: np.ndarray, distance: np.ndarray) -> pymc.Model:
    typical, n_sites = np.log(count @ excess / count.sum()), len(distance)
    with pymc.Model() as model:
        mean, shape = pymc.Flat("mean", initval=typical), pymc.Flat("shape", initval=0.1)
        sill, decay = pymc.Uniform("sill", 0.005, 0.09), pymc.Uniform("decay", 6 / 7, 12.0)
        root = tensor.linalg.cholesky(tensor.exp(-decay * distance)) * tensor.sqrt(sill)
        log_scale = pymc.MvNormal(
            "log_scale", tensor.ones(n_sites) * mean, chol=root, initval=np.full(n_sites, typical)
        )
        logs = tensor.log1p(tensor.exp(-log_scale)[site] * excess * shape)
        pymc.Potential(
            "tail", -(1 + 1 / shape) * tensor.sum(logs * count) - tensor.dot(np.bincount(site, count), log_scale)
        )
    return model


def main(arrays: str, draws: int, seeds: int, cores: int) -> None:
    start = time.process_time()
    compiled = nutpie.compile_pymc_model(build(**np.load(arrays)))
    compilation = time.process_time() - start
    for seed in range(1, seeds + 1):
        start = time.process_time()
        trace = nutpie.sample(
            compiled,
            draws=draws,
            tune=500,
            chains=4,
            cores=cores,
            seed=seed,
            low_rank_modified_mass_matrix=True,
            progress_bar=False,
            save_warmup=False,
        )
        seconds = time.process_time() - start
        ess = arviz.ess(trace, var_names=["mean", "shape", "sill", "decay", "log_scale"]).to_array().min()
        shape = float(trace.posterior["shape"].mean())
        print(json.dumps({"ess": float(ess), "seconds": seconds, "compilation": compilation, "shape": shape}))


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
