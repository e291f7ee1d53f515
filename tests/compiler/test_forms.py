"""Every way to write a linear layer, against eager, with the amount outsourced."""

import pytest
import torch
import torch.nn.functional as F
from support import assert_near, outsource
from torch import nn
from torch.utils.checkpoint import checkpoint

import mosaic_compile as mc
from mosaic_compile.runtime.coverage import UNSEEN

# Each form leaves some of Holder's weights unused.
pytestmark = pytest.mark.filterwarnings(
    "error::mosaic_compile.errors.MosaicWarning", "ignore:Not in any compiled"
)


class Holder(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function
        self.w, self.v, self.b = (nn.Parameter(torch.randn(shape)) for shape in ((12, 16), (12, 16), (12,)))
        self.heads, self.low = nn.Parameter(torch.randn(3, 4, 16)), nn.Parameter(torch.randn(12, 12))
        self.register_buffer("buffer", torch.randn(12, 16))
        self.register_buffer("half_precision", torch.randn(12, 16).half())
        self.register_buffer("packed", torch.randint(-9, 9, (12, 16), dtype=torch.int8))
        self.attribute = torch.randn(12, 16)

    def forward(self, x):
        return self.function(self, x)


def changed_between(m, x):
    x = x + 1
    first = F.linear(x, m.w)
    F.relu(x[0], True)
    return first + F.linear(x, m.v)


def same_product_twice(m, x):
    first, second = F.linear(x, m.w, m.b), F.linear(x, m.w)
    return first.mul_(2) + second


# The function, then the parameters outsourced and the round trips.
FORMS = {
    "linear": (lambda m, x: F.linear(x, m.w, m.b), 192, 1),
    "keywords": (lambda m, x: F.linear(input=x, weight=m.w, bias=m.b), 192, 1),
    "aten": (lambda m, x: torch.ops.aten.linear.default(x, m.w, m.b), 192, 1),
    "x @ w.T": (lambda m, x: x @ m.w.T, 192, 1),
    "w @ x": (lambda m, x: m.w @ x.mT, 192, 1),
    "mm": (lambda m, x: x[0].mm(m.w.t()), 192, 1),
    "addmm": (lambda m, x: torch.addmm(m.b, x[0], m.w.T), 192, 1),
    "scaled addmm": (lambda m, x: torch.addmm(x[0, :, :12], x[1], m.w.T, beta=0.5, alpha=2), 192, 1),
    "addmm, weight first": (lambda m, x: torch.addmm(m.b[:5], m.w, x[0].T), 192, 1),
    "addmm, beta 0": (lambda m, x: torch.addmm(m.b * torch.nan, x[0], m.w.T, beta=0), 192, 1),
    "mv": (lambda m, x: torch.mv(m.w, x[0, 0]), 192, 1),
    "vector input": (lambda m, x: F.linear(x[0, 0], m.w, m.b), 192, 1),
    "vector weight": (lambda m, x: x @ m.w[3], 16, 1),
    "sliced": (lambda m, x: F.linear(x[..., ::2], m.w[2:9, 1::2], m.b[2:9]), 56, 1),
    "chunked": (lambda m, x: torch.cat([F.linear(x, part) for part in m.w.chunk(2)], -1), 192, 1),
    "concatenated": (lambda m, x: F.linear(x, torch.cat([m.w, m.v])), 384, 1),
    "cast": (lambda m, x: F.linear(x, m.half_precision.to(x.dtype)), 192, 1),
    "type_as": (lambda m, x: F.linear(x, m.half_precision.type_as(x)), 192, 1),
    "merged low rank": (lambda m, x: F.linear(x, m.w + 0.5 * (m.low @ m.v)), 192, 1),
    "normalised": (lambda m, x: F.linear(x, F.normalize(m.w)), 192, 1),
    "buffer": (lambda m, x: F.linear(x, m.buffer), 192, 1),
    "attribute": (lambda m, x: F.linear(x, m.attribute), 192, 1),
    "used twice": (lambda m, x: F.linear(x, m.w) + x.sin() @ m.w.T, 192, 2),
    "alone and with a sibling": (
        lambda m, x: F.linear(x, m.w) * F.linear(x, m.v) + F.linear(-x, m.v),
        384,
        2,
    ),
    "same product twice": (same_product_twice, 192, 1),
    "siblings, one bias": (
        lambda m, x: F.linear(x, m.w, m.b) + F.linear(x.view(-1, 16), m.v).view(2, 5, 12),
        384,
        1,
    ),
    "input changed between": (changed_between, 384, 2),
    "frozen input": (lambda m, x: F.linear(m.v, m.w) + x[0, 0, 0], 192, 1),
    "einsum": (lambda m, x: torch.einsum("btn,mn->btm", x, m.w), 192, 1),
    "einsum, permuted": (lambda m, x: torch.einsum("hdn,btn->bhtd", m.heads, x), 192, 1),
    "einsum, two summed": (
        lambda m, x: torch.einsum("...hd,hdn->...n", x[..., :12].reshape(2, 5, 3, 4), m.heads),
        192,
        1,
    ),
    "einsum, implicit": (lambda m, x: torch.einsum("tn,mn", [x[0], m.w]), 192, 1),
    "stack of matrices": (lambda m, x: m.heads @ x[0].T, 192, 1),
    "tensordot": (lambda m, x: torch.tensordot(x, m.heads, dims=([2], [2])), 192, 1),
    "two activations": (lambda m, x: F.linear(x, m.w) @ x[..., :12].mT, 192, 1),
    "non-contiguous": (lambda m, x: F.linear(x.transpose(0, 1), m.w), 192, 1),
}


@pytest.mark.parametrize("name", FORMS)
def test_outsourced(name):
    function, parameters, round_trips = FORMS[name]
    model, x = Holder(function), torch.randn(2, 5, 16)
    compiled, client = outsource(model, fullgraph=True)
    assert_near(compiled(x), model(x), 5e-4)
    stats = client.stats()
    assert (stats.parameters_outsourced, stats.round_trips) == (parameters, round_trips)
    assert set(stats.local_layers.values()) <= {UNSEEN}


def mutated_buffer(m, x):
    m.buffer.mul_(-1)
    out = F.linear(x, m.buffer)
    m.buffer.mul_(-1)
    return out


OUTSIDE = torch.ones(16, 3)
LOCAL = {
    "quantised": (lambda m, x: F.linear(x, m.packed.float() * m.b[:, None]), "packed", "already quantised"),
    "convolution": (lambda m, x: F.conv1d(x[:, :4], m.heads), "heads", "a convolution"),
    "routed": (lambda m, x: x @ m.heads[x[:, 0, :3].argmax(-1)].mT, "heads", "routing"),
    "batched": (lambda m, x: x @ m.heads[:2].mT, "heads", "batched"),
    "mutated": (mutated_buffer, "buffer", "changes during the call"),
    "global": (lambda m, x: x @ OUTSIDE, "matmul", "not a parameter or buffer"),
    "computed": (lambda m, x: F.linear(x, m.w * x.mean()), "linear", "not a parameter or buffer"),
    "checkpoint": (
        lambda m, x: checkpoint(lambda y: y @ m.w.T, x, use_reentrant=False),
        "w",
        "inside a checkpoint",
    ),
    "three operands": (
        lambda m, x: torch.einsum("btn,mn,mk->btk", x, m.w, m.low),
        "w",
        "cannot rewrite: einsum",
    ),
    "vmap": (lambda m, x: torch.vmap(lambda y: F.linear(y, m.w))(x), "w", "under vmap"),
    "renormalised": (
        lambda m, x: F.linear(F.embedding(torch.arange(3), m.buffer, max_norm=1.0), m.buffer),
        "buffer",
        "changes during the call",
    ),
    "empty": (lambda m, x: F.linear(x, m.w[:0]), "w", "an empty weight"),
    "complex": (lambda m, x: x.cfloat() @ m.w.cfloat().T, "w", "not a dense floating-point"),
}


@pytest.mark.parametrize("name", LOCAL)
def test_local_with_a_reason_and_a_warning(name):
    function, layer, reason = LOCAL[name]
    model, x = Holder(function), torch.randn(2, 5, 16)
    compiled, client = outsource(model)
    with pytest.warns(mc.MosaicWarning, match=reason):
        assert torch.equal(compiled(x), model(x))
    assert reason in client.stats().local_layers[layer]
    assert client.stats().bytes_uploaded == 0


def test_a_data_dependent_token_count_is_not_shown_to_a_worker():
    model = Holder(lambda m, x: F.linear(x[x[:, 0] > 0], m.w))
    compiled, client = outsource(model, fullgraph=True)
    with pytest.warns(mc.MosaicWarning, match="routing"):
        compiled(torch.randn(9, 16))
    assert client.stats().round_trips == 0


def test_weight_norm():
    model, x = nn.Sequential(nn.utils.parametrizations.weight_norm(nn.Linear(16, 12))), torch.randn(3, 16)
    compiled, client = outsource(model)
    assert_near(compiled(x), model(x))
    assert client.stats().parameters_outsourced == 192


def test_tied_embedding():
    model = nn.Sequential(nn.Embedding(50, 16), nn.Linear(16, 50, bias=False))
    model[1].weight = model[0].weight
    compiled, client = outsource(model, include="1")
    assert_near(compiled(torch.arange(7)), model(torch.arange(7)))
    assert client.stats().parameters_outsourced == 800


class Attend(nn.Module):
    def __init__(self, cross=False, **settings):
        super().__init__()
        self.attention, self.cross = nn.MultiheadAttention(16, 4, **settings), cross

    def forward(self, x, **masks):
        memory = x[..., : self.attention.kdim].cos() if self.cross else x
        return self.attention(x, memory, memory, **masks)


def padding_mask(batch, length):
    return torch.arange(length) >= torch.tensor([length, length - 2, 2])[:batch, None]


@pytest.mark.parametrize("grad", [False, True])
@pytest.mark.parametrize(
    "settings, round_trips",
    [
        ({"batch_first": True}, 2),
        ({"bias": False}, 2),
        ({"cross": True}, 3),
        ({"cross": True, "kdim": 8, "vdim": 8}, 3),
    ],
    ids=str,
)
def test_multihead_attention(settings, round_trips, grad):
    model = Attend(**settings).eval()
    compiled, client = outsource(model)
    for length in (5, 7, 9):
        x = torch.randn((2, length, 16) if settings.get("batch_first") else (length, 2, 16))
        with torch.set_grad_enabled(grad):
            got, expected = (f(x, key_padding_mask=padding_mask(2, length)) for f in (compiled, model))
        assert_near(got[0], expected[0])
        assert_near(got[1], expected[1])
        assert got[0].requires_grad == grad
    assert client.stats().parameters_outsourced == sum(p.numel() for p in model.parameters() if p.dim() == 2)
    assert client.stats().round_trips == 3 * round_trips


@pytest.mark.parametrize(
    "masks", [(), ("src_mask",), ("src_key_padding_mask",), ("src_mask", "src_key_padding_mask")]
)
@pytest.mark.parametrize("settings", [{}, {"norm_first": True, "activation": "gelu"}], ids=str)
def test_transformer_encoder_layer(settings, masks):
    model = nn.TransformerEncoderLayer(16, 4, 32, batch_first=True, **settings).eval()
    compiled, client = outsource(model)
    for length in (5, 7):
        x, causal = torch.randn(2, length, 16), torch.ones(length, length, dtype=torch.bool).triu(1)
        given = {name: causal if name == "src_mask" else padding_mask(2, length) for name in masks}
        with torch.no_grad():
            assert_near(compiled(x, **given), model(x, **given))
    assert (client.stats().parameters_outsourced, client.stats().round_trips) == (2048, 8)


@pytest.mark.filterwarnings("ignore:The PyTorch API of nested")
def test_whole_transformer_with_padding():
    model = nn.Transformer(16, 4, 2, 1, 32, batch_first=True).eval()
    source, target, padding = torch.randn(3, 6, 16), torch.randn(3, 4, 16), padding_mask(3, 6)
    masks = {"src_key_padding_mask": padding, "memory_key_padding_mask": padding}
    compiled, client = outsource(model)
    with torch.no_grad():
        assert_near(compiled(source, target, **masks), model(source, target, **masks))
    assert client.stats().parameters_outsourced == sum(p.numel() for p in model.parameters() if p.dim() == 2)
