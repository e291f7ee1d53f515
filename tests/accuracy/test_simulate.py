import pytest
import torch
from support import PRESETS, bind, small_client
from torch import nn

import mosaic_compile as mc
from mosaic_compile.capture.wrap import compiled_with
from mosaic_compile.eval.layers import LayerProbe
from mosaic_compile.eval.simulate import Simulator
from mosaic_compile.passes.settings import Settings
from mosaic_compile.protocol.parameters import Parameters
from mosaic_compile.protocol.sampling import RandomStream
from mosaic_compile.runtime.source import WeightSource


class Tape:
    """Records the noise and the rotations of one run, and gives them to the next in the same order."""

    def __init__(self, monkeypatch):
        self._monkeypatch, self.recorded = monkeypatch, {"gaussian": [], "signs": []}
        self._originals = {name: getattr(RandomStream, name) for name in self.recorded}
        self._patch(lambda name, drawn: self.recorded[name].append(drawn.flatten()) or drawn)

    def _patch(self, change):
        for name, draw in self._originals.items():
            self._monkeypatch.setattr(RandomStream, name, lambda *a, n=name, d=draw: change(n, d(*a)))

    def replay(self):
        self.left = {name: torch.cat(parts) for name, parts in self.recorded.items()}

        def take(name, drawn):
            given, self.left[name] = self.left[name][: drawn.numel()], self.left[name][drawn.numel() :]
            return given.view(drawn.shape)

        self._patch(take)

    @property
    def spent(self):
        return not any(map(len, self.left.values()))


def simulated_layer(parameters, *weights, wrap=None):
    simulator = Simulator(parameters)
    simulator.restart(parameters, wrap)
    group = [WeightSource((w,), lambda w: w, "plain", *w.shape, w.numel(), w.device) for w in weights]
    return simulator.bind([group])[0]


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize(
    ("sigma", "rotation", "dtype"),
    [
        (0, True, torch.float32),
        (0.5, True, torch.float64),
        (0.5, True, torch.bfloat16),
        (1.5, False, torch.float16),
        (2, False, torch.float32),
    ],
)
def test_a_layer_matches_the_real_protocol_bit_for_bit(monkeypatch, preset, sigma, rotation, dtype):
    """Blocks of rows, chunks of tokens, a weight used twice, the largest product, a zero and a NaN."""
    monkeypatch.setattr("mosaic_compile.eval.simulate._BLOCK_ELEMENTS", 1)
    weights = [torch.randn(150, 100).to(dtype), *[torch.randn(7, 100).to(dtype)] * 2]
    x, bias = torch.randn(520, 100).to(dtype), torch.randn(164).to(dtype)
    x[0], x[1], x[2, 0] = weights[0][0], 0, torch.nan
    tape = Tape(monkeypatch)
    client = small_client(preset=preset, sigma=sigma, rotation=rotation, mask_memory=0)
    real = bind(client, *weights)(x, bias, dtype)
    tape.replay()
    simulated = simulated_layer(client._parameters, *weights)(x, bias, dtype)
    torch.testing.assert_close(simulated, real, rtol=0, atol=0, equal_nan=True)
    assert tape.spent and real.isnan().any(1).sum() == 1


@pytest.mark.parametrize(
    ("family", "preset", "options"),
    [
        ("gpt2", "default", {}),
        ("llama", "paper", {"exclude": ["*.k_proj"]}),
        ("llama", "default", {"pad_inputs": 128, "pad_outputs": 32, "pad_tokens": 16, "pad_layers": 4}),
    ],
)
@torch.no_grad()
def test_a_model_matches_the_real_protocol_bit_for_bit(monkeypatch, make_model, family, preset, options):
    model, ids = make_model(family, blocks=1), torch.randint(256, (2, 21))
    plain, tape = model(ids).logits, Tape(monkeypatch)
    client = mc.Client(preset=preset, mask_memory=0)
    real = mc.compile(model, client=client, **options)(ids).logits
    tape.replay()
    simulator = Simulator(client._parameters)
    with compiled_with(model, simulator.backend(Settings(**options))):
        assert torch.equal(model(ids).logits, real) and tape.spent
        assert simulator.local_layers() == client.stats().local_layers
        monkeypatch.undo()
        simulator.restart(client._parameters)
        assert not torch.equal(model(ids).logits, real)
    assert not torch.equal(real, plain)


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize(("sigma", "rotation"), [(0, True), (0.5, True), (2, False)])
def test_the_probe_predicts_the_real_error_and_hands_on_the_exact_result(fixed_keys, preset, sigma, rotation):
    fixed_keys()
    model, x = nn.Sequential(nn.Linear(300, 200)).requires_grad_(False), torch.randn(64, 300) ** 3
    weight, client = model[0].weight, small_client(preset=preset, sigma=sigma, rotation=rotation)
    probe = LayerProbe(model)
    out = simulated_layer(client._parameters, weight, wrap=probe)(x, model[0].bias, x.dtype)
    torch.testing.assert_close(out, model(x))
    exact = x.double() @ weight.double().T
    real = ((bind(client, weight)(x, None, x.dtype) - exact).norm(dim=1) / exact.norm(dim=1)).mean().item()
    (layer,) = probe.errors()
    assert layer.name == "0"
    assert [layer.measured, layer.predicted] == pytest.approx([real, real], rel=0.05)


def test_the_probe_ignores_padding_tokens_and_accepts_a_layer_of_zeros():
    model = nn.Sequential(nn.Linear(32, 32), nn.Linear(32, 32)).requires_grad_(False)
    model[1].weight.zero_()
    probe, x = LayerProbe(model), torch.cat([torch.randn(8, 32), torch.zeros(800, 32)])
    simulated_layer(Parameters(), model[0].weight, model[1].weight, wrap=probe)(x, None, x.dtype)
    ordinary, zeros = probe.errors()
    assert 5e-5 < ordinary.measured < 2e-4
    assert zeros.measured == zeros.predicted == 0
