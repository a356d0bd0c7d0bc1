"""EzTaoX and mcarma on one object. `bands.py` runs this file in their own environment, because
EzTaoX needs an older JAX. Its arguments are the peer's name and a file of times, values, errors
and bands; it prints one JSON object."""

import json
import os
import sys
import time

import numpy as np

CHAINS, WARMUP, DRAWS = 2, 500, 1000
"""A chain for each core."""


def eztaox(times, y, yerr, band):
    """Its model under numpyro's NUTS, from the sample moments. Only the first run compiles."""
    os.environ["XLA_FLAGS"] = f"--xla_force_host_platform_device_count={CHAINS}"
    import jax

    jax.config.update("jax_enable_x64", True)
    import numpyro
    from eztaox.kernels.quasisep import Exp
    from eztaox.models import MultiVarModel
    from numpyro import distributions, infer
    from numpyro.diagnostics import effective_sample_size

    count = band.max() + 1
    means, sd = np.bincount(band, y) / np.bincount(band), y[band == 0].std()
    peer = MultiVarModel((times, band), y, yerr, Exp(100.0, sd), count, zero_mean=False)
    priors = {
        "log_kernel_param": distributions.Normal(np.log([200.0, sd]), np.array([2.0, 1.5])),
        "log_amp_scale": distributions.Normal(np.zeros(count - 1), 1.0),
        "mean": distributions.Normal(means, 10 * sd),
    }

    def model():
        peer.sample({name: numpyro.sample(name, law) for name, law in priors.items()})

    def run(key):
        init, step = infer.hmc.hmc(found.potential_fn)
        state = init(found.param_info, WARMUP, dense_mass=True, rng_key=key)
        draws = jax.lax.scan(lambda s, _: (s := step(s), s.z), state, None, WARMUP + DRAWS)[1]
        return jax.tree.map(lambda x: x[WARMUP:], draws)

    found = infer.util.initialize_model(
        jax.random.PRNGKey(0), model, init_strategy=infer.init_to_mean
    )
    chains = jax.pmap(run)
    seconds = []
    for seed in range(4):
        began = time.perf_counter()
        draws = jax.device_get(chains(jax.random.split(jax.random.PRNGKey(seed), CHAINS)))
        ess = min(effective_sample_size(x).min() for x in draws.values())
        seconds.append(time.perf_counter() - began)
    return {"seconds": np.median(seconds[1:]), "with compiling": seconds[0], "ESS": ess}


def mcarma(times, y, yerr, band):
    """Its default fit. The second run has its imports and compiled code."""
    import mcarma as peer

    order = np.argsort(times)
    data = peer.ObservationData(
        times[order], y[order], band[order], yerr[order] ** 2, band.max() + 1
    )
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        found = peer.fit(data, 1)
        seconds.append(time.perf_counter() - began)
    return {"seconds": min(seconds), "maximum": found["loglik"]}


*arrays, index = np.loadtxt(sys.argv[2])
result = {"eztaox": eztaox, "mcarma": mcarma}[sys.argv[1]](*arrays, index.astype(int))
print(json.dumps({name: float(x) for name, x in result.items()}))
