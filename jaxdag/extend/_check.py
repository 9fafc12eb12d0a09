"""Testing a sampler against the enumeration of all DAGs."""

import dataclasses

import numpy as np

from jaxdag._graphs.dag import as_bits
from jaxdag._inference.engine import chains
from jaxdag._inference.kernels.sampler import BaseSampler
from jaxdag._spaces.tables import all_others, packed_tables
from jaxdag._support.compiling import on_device
from jaxdag._support.errors import InputError, check_count
from jaxdag._support.keys import Key, as_generator, as_key
from jaxdag._support.runtime import Filtered

_NODES, _GROUPS, _LARGEST_Z = 4, 256, 5.0


def check_sampler(sampler: BaseSampler, *, key: Key = 0, sweeps: int = 1024) -> None:
    """Compare a sampler's draws with the exact probabilities of all 543 DAGs of four variables.

    It runs 256 independent pairs of a cold and a heated chain on random weights, from the empty
    DAG, and keeps the second half of their draws. A right sampler fails less than once in 1,000.

    Args:
        sampler: The sampler to test. Its groups and temperatures play no part.
        key: A seed or a JAX random key, for the weights and the chains.
        sweeps: How many each chain makes. Raise it for a kernel that moves slowly.

    Raises:
        AssertionError: If the share of some DAG or edge is over five standard errors off.
    """
    if not isinstance(sampler, BaseSampler):
        raise InputError(
            f"sampler must be an instance of a jaxdag.extend.Sampler, not {sampler!r}."
        )
    check_count("sweeps", sweeps, least=2 * chains.CHUNK)
    lists, size = all_others(_NODES), 2 ** (_NODES - 1)
    tables = packed_tables(lists, as_generator(key, "check").normal(0, 0.7, (_NODES, size)))
    codes = np.indices((size,) * _NODES).reshape(_NODES, -1).T
    dags = tables.codebook.dags(codes)
    exact = np.exp(tables.log_scores(codes)) * ~np.linalg.matrix_power(dags, _NODES).any(
        axis=(1, 2)
    )
    exact /= exact.sum()

    pairs = Filtered(dataclasses.replace(sampler, groups=_GROUPS, temperatures=2))
    space, counts, chunks = (
        tables.space(sampler._queries),
        np.zeros((_GROUPS, len(codes))),
        sweeps // chains.CHUNK,
    )
    groups = on_device(chains.start, pairs, as_key(key), space, tables.required)
    for done in np.arange(chunks, dtype=np.int32):
        schedule = chains.Schedule(
            pairs, space, np.array([1, 0.4], np.float32), done * chains.CHUNK, np.int32(1)
        )
        states, chunk = on_device(chains.advance, schedule, groups)
        drawn, groups = (
            chunk.draws @ size ** np.arange(_NODES)[::-1],
            groups._replace(states=states),
        )
        np.add.at(counts, (np.arange(_GROUPS)[:, None], drawn), done >= chunks // 2)

    if counts[:, exact == 0].any():
        raise AssertionError("The sampler drew a graph with a cycle.")
    # Each edge, and each DAG that is likely enough for the mean of its shares to be normal.
    events = np.hstack(
        [as_bits(codes, _NODES - 1).reshape(len(codes), -1), np.eye(len(codes))[:, exact > 0.002]]
    )
    shares, expected = counts @ events / counts[0].sum(), exact @ events
    errors = np.sqrt(
        np.maximum(shares.var(axis=0, ddof=1), expected * (1 - expected) / counts[0].sum())
        / _GROUPS
    )
    worst = (z := abs(shares.mean(axis=0) - expected) / errors).argmax()
    if z[worst] > _LARGEST_Z:
        raise AssertionError(
            f"An edge or a DAG of probability {expected[worst]:.4f} has a share of "
            f"{shares[:, worst].mean():.4f}, which is {z[worst]:.0f} standard errors off. "
            "Check the acceptance ratio, and that every DAG can be reached. Or raise sweeps."
        )
