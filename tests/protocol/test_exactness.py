"""The algebra of the protocol, in both presets."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import PRESETS, bind, error, small_client

import mosaic_compile as mc
from mosaic_compile.protocol import linear
from mosaic_compile.protocol.parameters import MAX_WIDTH, Parameters
from mosaic_compile.protocol.sampling import RandomStream, fresh_key, noise_bound, noise_variance

CPU = torch.device("cpu")
presets, seeds = st.sampled_from(PRESETS), st.integers(0, 2**31)
widths = st.sampled_from([1, 2, 3, 64, 97, 768, 1000, 1021, 29568])
VARIANTS = [
    {"preset": "default"},
    *(
        {"preset": "paper", "depth": d, "activation_depth": a}
        for d, a in [(1, 1), (2, 1), (3, 1), (3, 3), (1, 2)]
    ),
]


def random(seed, *shape):
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(shape))


@pytest.mark.parametrize("variant", VARIANTS, ids=str)
@given(rows=st.integers(1, 60), width=st.integers(1, 130), tokens=st.integers(1, 20), seed=seeds)
def test_unmasking_gives_the_noisy_product_exactly(variant, rows, width, tokens, seed):
    parameters = Parameters(rank=96, allow_insecure=True, **variant)
    ring, quantizer = parameters.ring, parameters.quantizer(width, CPU)
    public = linear.PublicMatrices(parameters, fresh_key(), width, CPU)
    (w, _), (x, _) = quantizer(random(seed, rows, width)), quantizer(random(seed + 1, tokens, width))
    noises, gaussian = [], RandomStream.gaussian
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(RandomStream, "gaussian", lambda *a: noises.append(gaussian(*a)) or noises[-1])
        masked_w, secret, noisy = linear.mask_weight_rows(public, RandomStream(fresh_key(), "", CPU), w)
        masks = linear.ActivationMasks(
            parameters, public.basis(), [linear.project_weight_rows(public, noisy)], tokens
        )
        masks.fill(width // 2)
        mask, correction = masks.take(tokens)
    reply = ring.product(ring.limbs(x, mask), torch.cat([masked_w, public.helper_limbs(slice(None))], 1))
    second = linear.weight_correction(parameters, [secret], reply[:, :, rows:])
    got = (ring.elements(reply[:, :, :rows]).long() - correction - second + ring.modulus // 2) % ring.modulus
    assert torch.equal(
        got - ring.modulus // 2, (x.long() + torch.cat(noises[1:], 1)) @ (w.long() + noises[0]).T
    )


@given(widths, seeds)
def test_rotation_preserves_products(width, seed):
    quantizer, x, w = Parameters().quantizer(width, CPU), random(seed, 3, width), random(seed + 1, 4, width)
    torch.testing.assert_close(quantizer.rotate(x) @ quantizer.rotate(w).T, x @ w.T, rtol=0, atol=1e-11)


@given(widths, seeds)
def test_rotation_spreads_an_outlier(width, seed):
    x = torch.zeros(1, width)
    x[0, seed % width] = 1
    assert Parameters().quantizer(width, CPU).rotate(x).abs().max() <= 10 / math.sqrt(width)


def awkward_rows(seed, width):
    heavy = torch.from_numpy(np.random.default_rng(seed).standard_cauchy((3, width))) ** 3
    return torch.cat(
        [
            torch.ones(1, width),
            -torch.ones(1, width),
            torch.eye(1, width),
            heavy,
            random(seed, 1, width).sign(),
        ]
    )


@given(presets, widths, st.booleans(), st.sampled_from([0, 0.5, 2.0]), seeds)
def test_no_product_can_wrap_whatever_the_noise(preset, width, rotation, sigma, seed):
    parameters = Parameters(preset, sigma=sigma, rotation=rotation, allow_insecure=True)
    quantizer = parameters.quantizer(width, CPU)
    rows = awkward_rows(seed, width)
    for integers, _ in (quantizer(rows), quantizer.quantize(rows)):
        worst = integers.long().abs() + noise_bound(sigma)
        assert (worst @ worst.T).max() <= (parameters.ring.modulus - 1) // 2


@pytest.mark.parametrize("preset", PRESETS)
def test_the_widest_layer_keeps_room_and_a_wider_one_is_refused(preset):
    assert Parameters(preset, sigma=4, allow_insecure=True).quantizer(MAX_WIDTH, CPU).limit >= 1
    with pytest.raises(mc.MosaicError, match="the limit is 1,048,576"):
        Parameters(preset).quantizer(MAX_WIDTH + 1, CPU)


@given(presets, st.sampled_from([3, 97, 1000]), st.booleans(), seeds)
def test_parallel_vectors_come_back_right(preset, width, rotation, seed):
    rows = awkward_rows(seed, width)
    got = bind(small_client(preset=preset, rotation=rotation), rows)(rows, None, torch.float64)
    lengths = rows.norm(dim=1)
    assert ((got - rows @ rows.T) / lengths / lengths[:, None]).abs().max() < 0.01


@given(presets, st.sampled_from([64, 97, 1000]), seeds)
def test_error_obeys_the_sub_gaussian_bound_plus_rounding(preset, width, seed):
    x, w = random(seed, 30, width), random(seed + 1, 40, width) ** 3
    layer = bind(small_client(preset=preset), w)
    (xi, x_step), (wi, w_step) = layer.quantizer(x), layer.quantizer(w)
    xi, wi, unit = xi.double(), wi.double(), x_step[:, None] * w_step
    got = layer(x, None, torch.float64) / unit
    spread = 0.5 * (xi.square().sum(1)[:, None] + wi.square().sum(1)).sqrt()
    # The paper's tail, 2·exp(−t²/2), is 3e-14 at t = 8.
    assert ((got - xi @ wi.T).abs() <= 8 * spread).all()
    assert 0.75 < ((got - xi @ wi.T) / spread).std() < 1.1
    rounding = 0.5 * (xi.abs().sum(1)[:, None] + wi.abs().sum(1)) + width / 4
    assert ((got - x @ w.T / unit).abs() <= 8 * spread + rounding).all()


def test_error_of_a_wide_layer_at_full_parameters():
    x, w = torch.randn(16, 8192), torch.randn(1024, 8192)
    layer = bind(mc.Client(), w)
    measured = error(layer(x, None, x.dtype), x @ w.T)
    assert measured <= 0.0019
    predicted = math.sqrt(2 * 8192 * (noise_variance(0.5) + 1 / 12)) / layer.quantizer.limit
    assert measured == pytest.approx(predicted, rel=0.05)


@pytest.mark.slow
def test_error_of_a_random_8192_square_layer():
    x, w = torch.randn(16, 8192), torch.randn(8192, 8192)
    assert error(bind(mc.Client(), w)(x, None, x.dtype), x @ w.T) <= 0.0019
