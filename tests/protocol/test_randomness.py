"""The distributions of the secrets, and of what a worker sees, at full parameters."""

import copy
import hmac
import pickle

import numpy as np
import pytest
import torch
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from scipy import stats
from support import PRESETS, Recorder, bind, small_client
from uniformity import FALSE_ALARM, assert_flat, assert_fresh, assert_uniform

import mosaic_compile as mc
from mosaic_compile.protocol import linear, masks
from mosaic_compile.protocol.parameters import Parameters
from mosaic_compile.protocol.sampling import RandomStream, fresh_key, noise_bound, noise_variance

CPU = torch.device("cpu")


def stream():
    return RandomStream(fresh_key(), "test", CPU)


def assert_discrete_gaussian(samples, sigma):
    edge = int(4 * sigma)
    support = np.arange(-60, 61)
    expected = np.bincount(support.clip(-edge, edge) + edge, np.exp(-(support**2) / (2 * sigma**2)))
    counts = np.bincount(samples.numpy().ravel().astype(int).clip(-edge, edge) + edge)
    assert stats.chisquare(counts, expected / expected.sum() * counts.sum()).pvalue > FALSE_ALARM


@pytest.mark.parametrize("sigma", [0.5, 1.0, 2.0])
def test_noise_is_the_discrete_gaussian(sigma):
    samples = stream().gaussian(sigma, 2_000_000)
    assert_discrete_gaussian(samples, sigma)
    assert samples.double().var().item() == pytest.approx(noise_variance(sigma), rel=0.01)
    assert samples.abs().max() <= noise_bound(sigma)


def test_a_rounded_normal_fails_that_test():
    assert noise_variance(0.5) ** 0.5 == pytest.approx(0.46369, abs=1e-5)
    with pytest.raises(AssertionError):
        assert_discrete_gaussian((torch.randn(2_000_000) * 0.5).round(), 0.5)


def test_the_stream_is_aes_256_in_counter_mode():
    key = bytes(range(32))
    blocks = b"".join(counter.to_bytes(16, "big") for counter in range(4))
    expected = (
        Cipher(algorithms.AES(hmac.digest(key, b"a", "sha256")), modes.ECB()).encryptor().update(blocks)
    )
    assert RandomStream(key, "a", CPU).uniform(256, 64).numpy().tobytes() == expected
    assert RandomStream(key, "b", CPU).uniform(256, 64).numpy().tobytes() != expected


def test_small_secrets_are_unbiased():
    (secret,) = Parameters().weight_mask.draw(stream(), 1000)
    assert (secret.min(), secret.max()) == (-127, 127)
    assert_flat(secret.numpy().astype(int), 255, "L")


def test_sparse_noise_is_odd_and_has_80_entries_a_row():
    family = Parameters("paper").weight_mask
    assert family.ranks == (1536, 1024, 652)
    _, *sparse = family.draw(stream(), 500)
    for columns, values, rank in zip(sparse[::2], sparse[1::2], (1536, 1024), strict=True):
        assert all(len(set(row)) == 80 for row in columns.tolist())
        assert (values & 1).all()
        assert_flat(columns.numpy(), rank, "the support")
        assert_flat(values.numpy() >> 1, 256, "the values")


def test_public_matrices_are_uniform_and_unrelated():
    public = linear.PublicMatrices(Parameters(), fresh_key(), 64, CPU)
    assert_uniform(public.helper_limbs(slice(None)))
    assert_uniform(public.basis_limbs)
    assert_fresh(public.helper_limbs(slice(None)), public.basis_limbs)


def check_view(preset, fill, **options):
    """Two clients, seeded alike, send the same weight and the same inputs."""
    views = []
    for _ in range(2):
        torch.manual_seed(0)
        worker, w = Recorder(), fill(40, 512)
        client = mc.Client(worker, preset, **options)
        layer = bind(client, w)
        for tokens in (8, 8, 20, 20):  # From the batch made ahead, and on demand.
            torch.manual_seed(0)
            layer(fill(tokens, 512), None, torch.float32)
        views.append([worker.uploads[-1], *worker.inputs])
    layout, (weight, *inputs) = client._parameters.ring.layout, views[0]
    for message in (weight, *inputs):
        assert_uniform(message, layout)
    for a, b in (*zip(*views, strict=True), inputs[:2], inputs[2:]):
        assert_fresh(a, b, layout)


@pytest.mark.parametrize("fill", [torch.zeros, torch.randn, lambda *shape: torch.full(shape, torch.nan)])
@pytest.mark.parametrize("preset, options", [("default", {}), ("paper", {"activation_depth": 3})])
def test_what_a_worker_sees_is_uniform_and_fresh(preset, options, fill):
    check_view(preset, fill, **options)


@pytest.mark.parametrize("rows", [40, 64], ids=["weight", "activation"])
def test_that_test_fails_when_a_mask_is_left_out(monkeypatch, rows):
    draw = masks.SmallSecretMask.draw
    monkeypatch.setattr(
        masks.SmallSecretMask, "draw", lambda m, s, count: (draw(m, s, count)[0] * (count != rows),)
    )
    with pytest.raises(AssertionError, match="not uniform"):
        check_view("default", torch.zeros)


def test_that_test_fails_when_a_mask_is_reused(monkeypatch):
    take = linear.ActivationMasks.take

    def take_again(self, count):
        self._used = 0
        return take(self, count)

    monkeypatch.setattr(linear.ActivationMasks, "take", take_again)
    with pytest.raises(AssertionError, match="difference between two messages"):
        check_view("default", torch.randn)


@pytest.mark.parametrize("preset", PRESETS)
def test_noise_reaches_both_operands(preset):
    """Without it a mask would be of low rank, and still look uniform to the tests above."""
    w, x = torch.randn(1500, 64), torch.zeros(3000, 64, dtype=torch.int32)
    layer = bind(small_client(preset=preset), w)

    def product(integers):
        masked, correction = layer.mask(integers)
        return layer.unmask(layer.remote_gemm(masked), masked, correction).double()

    length = 40_000  # Within the default preset's limit, so that no product wraps.
    probes = torch.eye(64, dtype=torch.int32).repeat(64, 1) * length  # Averaging takes E_x out.
    noisy_w = (product(probes).view(64, 64, -1).mean(0) / length).round().T
    assert_discrete_gaussian(noisy_w - layer.quantizer(w)[0], 0.5)
    assert_discrete_gaussian(torch.linalg.lstsq(noisy_w, product(x).T).solution.round(), 0.5)


def test_secrets_are_not_printed_copied_or_pickled():
    w = torch.randn(4, 8)
    layer = bind(small_client(), w)
    for holder in (
        layer,
        layer.supply,
        layer.supply._ready,
        layer.weights[0],
        layer.stacks[0].check,
        stream(),
    ):
        assert repr(holder).endswith(": secret>")
        for duplicate in (copy.copy, copy.deepcopy, pickle.dumps):
            with pytest.raises(TypeError, match="holds secrets"):
                duplicate(holder)
