import numpy as np

import mrf


def noisy_or(causes, findings, seed):
    """Rare causes, and findings that were all seen: each is the logical or of three causes."""
    rng = np.random.default_rng(seed)
    either = np.where(np.indices((2, 2, 2))[:2].max(axis=0) == [0, 1], 0, np.inf)
    triples = np.array([rng.choice(causes, 3, replace=False) for _ in range(findings)])
    inner, seen = causes + np.arange(2 * findings).reshape(2, -1)
    potentials = [
        mrf.Potential([0, 1], np.arange(causes)[:, None], weights=rng.uniform(2, 5, causes)),
        mrf.Potential(either, np.column_stack([triples[:, :2], inner])),
        mrf.Potential(either, np.column_stack([inner, triples[:, 2], seen])),
    ]
    field = mrf.MarkovField.from_arrays(np.full(causes + 2 * findings, 2), potentials)
    return field.given({field.nodes[node]: 1 for node in seen})
