"""Statistical tests of what a worker sees. Each raises falsely with a probability of about 1e-9."""

import itertools

import numpy as np
from scipy import stats

from mosaic_compile.kernels.layout import PRIMES, Layout

FALSE_ALARM = 1e-9


def moduli(layout):
    return PRIMES if layout is Layout.RESIDUES else (256,) * 4


def assert_flat(values, modulus, what):
    counts = np.bincount((values % modulus).ravel(), minlength=modulus)
    assert counts.sum() >= 10 * modulus, "too few samples for the test"
    assert stats.chisquare(counts).pvalue > FALSE_ALARM, f"{what} is not uniform"


def assert_uniform(limbs, layout=Layout.RESIDUES):
    """Each limb of int8 [4, rows, columns] is reduced and uniform, and unrelated to the other limbs."""
    values = limbs.numpy().astype(np.int16)
    for index, modulus in enumerate(moduli(layout)):
        assert -(modulus // 2) <= values[index].min() <= values[index].max() <= (modulus - 1) // 2
        assert_flat(values[index], modulus, f"limb {index}")
        if values.shape[1] > 1 and values[index, 1:].size >= 10 * modulus:
            assert_flat(
                np.diff(values[index], axis=0), modulus, f"the difference between rows of limb {index}"
            )
    for a, b in itertools.combinations(values.reshape(4, -1), 2):
        assert stats.pearsonr(a.astype(np.float32), b.astype(np.float32)).pvalue > FALSE_ALARM, (
            "limbs are related"
        )


def assert_fresh(first, second, layout=Layout.RESIDUES):
    """Two messages of one shape share no mask: their difference is uniform."""
    for a, b, modulus in zip(first.numpy(), second.numpy(), moduli(layout), strict=True):
        assert_flat(a.astype(np.int16) - b, modulus, "the difference between two messages")
