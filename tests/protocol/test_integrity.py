import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import PRESETS, Tamperer, assert_near, bind, small_client
from uniformity import moduli

import mosaic_compile as mc
from mosaic_compile.protocol.check import Check


def setting(preset, tokens=3):
    worker, w, x = Tamperer(), torch.randn(20, 33), torch.randn(tokens, 33)
    client = small_client(worker, preset)
    layer = bind(client, w)

    def call(keep_alive=w):
        return layer(x, None, x.dtype)

    assert_near(call(), x @ w.T)
    return worker, client, call


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("helper_rows", [False, True])
@given(limb=st.integers(0, 3), token=st.integers(0, 2), place=st.integers(0, 999), shift=st.integers(1, 232))
def test_any_change_to_one_limb_is_caught(preset, helper_rows, limb, token, place, shift):
    worker, client, call = setting(preset)
    modulus = moduli(client._parameters.ring.layout)[limb]

    def change(reply):
        column = 20 + place % (reply.shape[2] - 20) if helper_rows else place % 20
        reply[limb, token, column] = (
            int(reply[limb, token, column]) + shift + modulus // 2
        ) % modulus - modulus // 2
        return reply

    worker.change = change
    with pytest.raises(mc.IntegrityError, match="not the product"):
        call()
    assert client.stats().checks_passed == 1


@given(st.integers(0, 19), st.integers(0, 2))
def test_an_error_of_exactly_two_to_the_31_is_caught(column, token):
    worker, _, call = setting("paper")

    def change(reply):
        reply[3, token, column] ^= -128
        return reply

    worker.change = change
    with pytest.raises(mc.IntegrityError):
        call()


def test_one_check_vector_would_miss_that_error_half_of_the_time():
    ring = small_client(preset="paper")._parameters.ring
    matrix, masked = (torch.randint(-128, 128, (4, rows, 8), dtype=torch.int8) for rows in (5, 1))
    reply, caught = ring.product(masked, matrix), 0
    reply[3, 0, 0] ^= -128
    for _ in range(400):
        try:
            Check.draw(ring, 1, matrix).verify(masked, reply)
        except mc.IntegrityError:
            caught += 1
    assert 135 < caught < 265


def unreduced(reply):
    reply[3][reply[3] <= -106] += 233 - 256  # The same residues, from 117 up.
    return reply


@pytest.mark.parametrize(
    "change",
    [
        unreduced,
        lambda r: r[:, :, 1:],
        lambda r: r[:, :1],
        lambda r: r.int(),
        lambda r: None,
        lambda r: r.to("meta"),
    ],
)
def test_malformed_replies_are_refused(change):
    worker, _, call = setting("default", tokens=15)
    worker.change = change
    with pytest.raises(mc.IntegrityError, match=r"not reduced|wrong shape"):
        call()


@pytest.mark.parametrize("preset", PRESETS)
def test_a_replay_is_caught_and_the_worker_is_never_asked_again(preset):
    worker, _, call = setting(preset)
    replies = []
    worker.change = lambda reply: replies.append(reply) or replies[0]
    call()
    with pytest.raises(mc.IntegrityError, match="Worker cpu failed"):
        call()
    with pytest.raises(mc.IntegrityError, match="No worker is left"):
        call()
    assert len(replies) == 2


def test_a_worker_cannot_change_the_input_that_the_client_checks_against():
    class Zeroing(mc.LocalWorker):
        def gemm(self, handle, limbs):
            return super().gemm(handle, limbs.zero_())

    w = torch.randn(5, 8)
    with pytest.raises(mc.IntegrityError):
        bind(small_client(Zeroing()), w)(torch.randn(2, 8), None, torch.float32)


def test_opposite_errors_in_a_repeated_weight_do_not_cancel():
    worker, w = Tamperer(), torch.randn(6, 8)
    layer = bind(small_client(worker, "paper"), w, w)

    def change(reply):
        reply[3, 0, 0] += 1
        reply[3, 0, 6] -= 1
        return reply

    worker.change = change
    with pytest.raises(mc.IntegrityError):
        layer(torch.randn(1, 8), None, torch.float32)
