import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS
from scipy import special

import jaxdag
from jaxdag import pure
from tests import brute
from tests.helpers import gaussian

X, NOISE = gaussian(3, 12, seed=1, density=1), 1.5


def test_a_noisy_measurement_with_the_graph_summed_out():
    """NUTS against a grid over the true value, with all 25 DAGs scored by the chain rule."""
    reading = X[0, 1] + 2

    def model():
        value = numpyro.sample("value", dist.ImproperUniform(dist.constraints.real, (), ()))
        numpyro.sample("reading", dist.Normal(value, NOISE), obs=reading)
        table = pure.model(jnp.asarray(X).at[0, 1].set(value), score=jaxdag.BGe(standardize=False))
        numpyro.factor("graph", pure.log_evidence(table))

    def log_density(value):
        x = X.copy()
        x[0, 1] = value
        logs = brute.log_weights(
            3, lambda v, u: brute.bge(x, v, u, standardize=False) + brute.fair(3, u)
        )
        return special.logsumexp(logs) - (value - reading) ** 2 / (2 * NOISE**2)

    mcmc = MCMC(NUTS(model), num_warmup=200, num_samples=4000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    draws, grid = np.asarray(mcmc.get_samples()["value"]), reading + np.linspace(-7, 5, 31)
    weights = special.softmax([log_density(value) for value in grid])
    mean = weights @ grid
    assert abs(draws.mean() - mean) < 0.08 < 0.5 < abs(reading - mean)
    assert abs(draws.std() - np.sqrt(weights @ (grid - mean) ** 2)) < 0.08
