"""What can be exported, how it is called, and what is reported."""

import contextlib
import copy
import dataclasses
import operator
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
import torch.nn.functional as F
from export.kit import SMALL, Custom, contents, holds, load, manifest, mlp, round_trip, state
from safetensors.torch import load_file
from support import PRESETS, Recorder, assert_near, small_client
from torch import nn
from torch.export import Dim
from torch.utils._pytree import tree_leaves
from uniformity import assert_fresh, assert_uniform

import mosaic_compile as mc
from mosaic_compile.export import masking
from mosaic_compile.export.reader import read_program
from mosaic_compile.export.untrusted import read_matrices


@pytest.mark.parametrize("preset", PRESETS)
def test_full_parameters_and_several_blocks_of_rows(tmp_path, preset):
    model, x = nn.Linear(48, 2200), torch.randn(70, 48)
    nn.init.zeros_(model.weight[:2100])  # The worst case for hiding.
    stats = mc.export(model, x, tmp_path, preset=preset)
    loaded = mc.load(tmp_path / "trusted")
    assert_near(loaded(x), model(x))
    assert stats.security == loaded.stats().security and "INSECURE" not in stats.security
    assert stats.worker_bytes == sum(map(len, contents(tmp_path / "untrusted").values()))
    for layout, limbs in read_matrices(tmp_path / "untrusted").values():
        assert_uniform(limbs, layout)
        if limbs.shape[1] == 2200:
            assert_fresh(limbs[:, :152], limbs[:, 2048:], layout)


@pytest.mark.parametrize(
    "options",
    [
        {"rotation": False, "sigma": 1.0},
        {"preset": "paper", "depth": 1, "activation_depth": 3, "soundness": 64},
    ],
)
def test_protocol_settings_survive(tmp_path, options):
    model, x = mlp(), torch.randn(3, 24)
    loaded = round_trip(model, x, tmp_path, **options)
    assert_near(loaded(x), model(x))
    assert loaded.client._parameters == small_client(**options)._parameters


def test_an_insecure_export_says_so(small, tmp_path):
    with pytest.raises(mc.MosaicError, match="allow_insecure"):
        mc.export(small.model, small.x, tmp_path / "refused", rank=64)
    with pytest.warns(mc.MosaicWarning, match="INSECURE"):
        loaded = mc.load(small.path / "trusted")
    assert "INSECURE" in loaded.stats().security and "INSECURE" in repr(loaded)


def test_loading_twice_never_repeats_a_mask(small):
    before, seen = contents(small.path), []
    for _ in range(2):
        torch.manual_seed(0)
        loaded = load(small.path, worker := Recorder())
        for tokens in (*[1] * 140, 140):  # From batches made ahead, and then made on demand.
            loaded(torch.ones(1, tokens, 24))
        seen.append(torch.cat(worker.inputs[::2], 1))
    assert_fresh(*seen)
    assert len(torch.cat(seen, 1)[0].unique(dim=0)) == 560
    assert contents(small.path) == before
    for clone in pickle.dumps, copy.deepcopy:
        with pytest.raises(TypeError, match="secrets"):
            clone(loaded)


def test_the_trusted_half_holds_only_the_documented_secrets(small):
    folder, checks = small.path / "trusted", {"check_vectors", "check_image"}
    for kind, names in (
        ("widths", {"seed", "signs", "basis"}),
        ("weights", {"steps", "projection", "secret.0"}),
    ):
        for handle in manifest(folder)[kind]:
            assert set(load_file(folder / f"{handle}.safetensors")) == names | checks


def test_example_values_are_not_stored(tmp_path):
    example = torch.randn(9, 24)
    mc.export(mlp(), example, tmp_path, **SMALL)
    assert not holds(tmp_path, example)


@pytest.mark.parametrize("preset", PRESETS)
def test_padding_hides_shapes(tmp_path, preset):
    padding, views = {"pad_inputs": 64, "pad_outputs": 64, "pad_tokens": 16, "pad_layers": 4}, []
    for model, tokens in (mlp(24, 40, 8), 3), (nn.Sequential(*mlp(24, 50, 30), nn.Linear(30, 9)), 14):
        path, x = tmp_path / str(tokens), torch.randn(tokens, 24)
        mc.export(model, x, path, preset=preset, **padding, **SMALL)
        assert_near(load(path, worker := Recorder())(x), model(x))
        sizes = sorted(map(len, contents(path / "untrusted").values()))
        views.append((worker.events, sizes))
    assert views[0] == views[1]
    assert [event[0] for event in views[0][0]].count("gemm") == 4


@pytest.mark.parametrize("options, reason", [({"exclude": "2"}, "exclude"), ({"include": "0"}, "include")])
def test_chosen_layers_stay_local(tmp_path, options, reason):
    model, x = mlp(), torch.randn(3, 24)
    stats = mc.export(model, x, tmp_path, **options, **SMALL)
    loaded = load(tmp_path)
    assert_near(loaded(x), model(x))
    assert list(stats.local_layers) == ["2"] and reason in stats.local_layers["2"]
    assert loaded.stats().local_layers == stats.local_layers
    assert holds(tmp_path, model[2].weight) and not holds(tmp_path, model[0].weight)


def test_policy_and_an_export_with_nothing_outsourced(tmp_path):
    x = torch.randn(3, 400)
    assert list(
        round_trip(mlp(400, 400, 8), x, tmp_path / "a", policy="profitable").stats().local_layers
    ) == ["2"]
    with pytest.warns(mc.MosaicWarning, match="No layer is outsourced"):
        loaded = round_trip(model := mlp(400, 8, 8), x, tmp_path / "b", policy="profitable")
    assert torch.equal(loaded(x), model(x))


@pytest.mark.parametrize(
    "function, message, local",
    [
        (lambda m, x: m.fc(m.conv(x[:, None])[:, 0]), "convolution", ["conv"]),
        (lambda m, x: m.fc(x) + (x[:, None] * m.other.weight).sum(2), "no matrix product", ["other"]),
        (lambda m, x: m.fc(x) + m.fc.weight.sum(), "also kept in the trusted folder.*fc", []),
    ],
)
def test_surprises_are_reported(tmp_path, function, message, local):
    model = Custom(function, fc=nn.Linear(16, 16), other=nn.Linear(16, 16), conv=nn.Conv1d(1, 1, 1))
    with pytest.warns(mc.MosaicWarning, match=message):
        loaded = round_trip(model, x := torch.randn(3, 16), tmp_path)
    assert_near(loaded(x), model(x))
    assert list(loaded.stats().local_layers) == local


def _in_regions(m, x):
    with torch.enable_grad():
        x = m.a(x)
        with torch.autocast("cpu", enabled=False):
            x = m.b(x)
    return x


def _in_autocast(m, x):
    with torch.autocast("cpu", torch.bfloat16):
        return m.a(x).float()


FORMS = {
    "siblings": lambda m, x: m.a(x) * m.b(x),
    "one weight twice": lambda m, x: m.a(m.a(x).relu()) + m.b(x),
    "tied siblings": lambda m, x: m.a(x) + m.tied(x),
    "derived weight": lambda m, x: F.linear(x, m.a.weight + 2 * m.b.weight),
    "einsum": lambda m, x: torch.einsum("oi,bti->bot", m.a.weight, x),
    "type of a weight": lambda m, x: m.a(x.type_as(m.a.weight)) + m.a.weight.new_ones(16),
    "sizes from values": lambda m, x: m.a(x)[x.sum(2) > 0].sum(0),
    "transposed buffer": lambda m, x: m.a(x) + m.turned.T.view(-1),
    "many kinds of argument": lambda m, x: (
        sum(
            m.a(x)
            .clamp(-torch.inf, 0.5)[:, torch.arange(x.shape[1] // 2 + 1)]
            .double()
            .max(1)[0]
            .split([8, 8], 1)
        )
        * (x.shape[0] / 2)
    ),
    "regions": _in_regions,
    "autocast": _in_autocast,
    "encoder layer": lambda m, x: m.encoder(x),
}


def _expression(item, seen):
    """A node as a number that stands for its operator and arguments, whatever the names and the order."""
    if item not in seen:
        arguments = torch.fx.map_arg((item.args, item.kwargs), lambda node: _expression(node, seen))
        seen[item] = hash((str(item.target), repr(tree_leaves(arguments)), *item.kwargs))
    return seen[item]


def _calls(graph):
    seen = {node: index for index, node in enumerate(graph.find_nodes(op="placeholder"))}
    calls = [node for node in graph.nodes if node.op != "placeholder" and node.target is not operator.getitem]
    return [_expression(node, seen) for node in calls]


@pytest.mark.filterwarnings("error::mosaic_compile.MosaicWarning")
@pytest.mark.parametrize("form", FORMS)
def test_forms(tmp_path, form):
    a, b, tied = (nn.Linear(16, 16) for _ in range(3))
    tied.weight, encoder = a.weight, nn.TransformerEncoderLayer(16, 2, 24, batch_first=True)
    model = Custom(
        FORMS[form], a=a, b=b, tied=tied, encoder=encoder, turned=nn.Buffer(torch.randn(2, 8).T)
    ).eval()
    loaded = round_trip(model, torch.randn(3, 5, 16), tmp_path)
    for x in torch.randn(2, 9, 16), torch.randn(16, 4, 1).permute(2, 1, 0):
        assert_near(loaded(x), model(x), 1e-2 if form == "autocast" else 2e-3)
    assert loaded.stats().round_trips and not any(tensor.numel() >= 256 for tensor in state(tmp_path))
    # PyTorch reads the same graph from the file.
    file = tmp_path / "trusted" / "program.pt2"
    assert _calls(read_program(file.read_bytes()).module.graph) == _calls(torch.export.load(file).graph)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float64])
def test_dtypes(tmp_path, dtype):
    model, x = mlp().to(dtype), torch.randn(3, 24, dtype=dtype)
    assert_near(round_trip(model, x, tmp_path)(x), model(x), 1e-2)


def test_a_buffer_that_the_model_changes_lives_in_memory(tmp_path):
    model = Custom(
        lambda m, x: m.fc(x) * m.calls.add_(1), fc=nn.Linear(16, 16), calls=nn.Buffer(torch.zeros(1))
    )
    loaded, x = round_trip(model, torch.randn(3, 16), tmp_path), torch.randn(2, 16)
    assert_near(loaded(x) * 2, loaded(x))
    assert_near(load(tmp_path)(x), model(x))


def test_the_model_is_left_as_it_was(tmp_path):
    model, x, client = nn.Sequential(nn.Dropout(), nn.Linear(24, 8)), torch.randn(3, 24), small_client()
    loaded = round_trip(torch.compile(mc.compile(model, client=client), backend="eager"), x, tmp_path)
    assert model[0].training and client.stats().weights_uploaded == 0
    assert_near(loaded(x), F.linear(x, model[1].weight, model[1].bias))


@dataclasses.dataclass
class Result:
    total: torch.Tensor
    parts: tuple


class Several(nn.Module):
    def __init__(self):
        super().__init__()
        self.fc = nn.Linear(8, 8)

    def forward(self, x, extra, scale=2.0, *, mode="it's"):
        y = self.fc(x) * scale
        return Result(y + extra["shift"], (y, None, len(mode)))


def test_arguments_by_position_and_by_name(tmp_path):
    model, x = Several(), torch.randn(1, 8)
    loaded = round_trip(model, {"mode": "it's", "extra": {"shift": x}, "x": x}, tmp_path)
    x, extra = torch.randn(5, 8), {"shift": torch.randn(5, 8)}
    for out in loaded(x, extra), loaded(extra=extra, x=x, mode="it's"):
        assert_near(out.total, model(x, extra).total)
        assert out["parts"][1:] == (None, 4)
    for args, kwargs, message in (
        ((x,), {}, "'extra' is missing"),
        ((x, extra, 2.0), {}, "takes 2 by position"),
        ((x, extra), {"x": x}, "given twice"),
        ((x, extra), {"scale": 2.0}, "no input 'scale'"),
        ((x, extra), {"mode": "other"}, "fixed"),
        ((x, {"other": x}), {}, "nested"),
        ((x, {"shift": 1}), {}, r"extra\['shift'\] must be a tensor"),
        ((x.double(), extra), {}, "must be torch.float32"),
        ((x[0], extra), {}, "2 dimensions"),
        ((x[:, :4], extra), {}, r"x.shape\[1\] == 8"),
        ((x[:3], extra), {}, r"shape\[0\] == "),
    ):
        with pytest.raises(mc.MosaicError, match=message):
            loaded(*args, **kwargs)
    assert loaded.stats().round_trips == 2


@pytest.mark.parametrize("by_name", [False, True])
def test_dynamic_shapes(tmp_path, by_name):
    model, sizes = mlp(), {1: Dim("tokens", max=16)}
    loaded = round_trip(
        model, (torch.randn(2, 3, 24),), tmp_path, dynamic_shapes={"input": sizes} if by_name else (sizes,)
    )
    for tokens in 1, 16:
        assert_near(loaded(x := torch.randn(2, tokens, 24)), model(x))
    for shape, message in ((2, 17, 24), "<= 16"), ((3, 4, 24), r"shape\[0\] == 2.*dynamic_shapes"):
        with pytest.raises(mc.MosaicError, match=message):
            loaded(torch.randn(shape))


def test_derived_sizes_and_a_collection_of_shapes(tmp_path):
    model, x = Custom(lambda m, x: m.fc(x.view(-1, 8)), fc=nn.Linear(8, 8)), torch.randn(6, 4)
    shapes = torch.export.ShapesCollection()
    shapes[x] = {0: 2 * Dim("pairs", max=8)}
    loaded = round_trip(model, x, tmp_path, dynamic_shapes=shapes)
    assert_near(loaded(x := torch.randn(10, 4)), model(x))
    for rows in 5, 18:
        with pytest.raises(mc.MosaicError, match="right only if"):
            loaded(torch.randn(rows, 4))


def test_a_number_may_vary(tmp_path):
    model, x = Several(), torch.randn(3, 8)
    loaded = round_trip(model, (x, {"shift": x}, 3), tmp_path, dynamic_shapes={"scale": Dim.DYNAMIC})
    assert_near(loaded(x, {"shift": -x}, 5).total, model(x, {"shift": -x}, 5).total)
    with pytest.raises(mc.MosaicError, match="scale must be an int"):
        loaded(x, {"shift": x}, 0.5)


def test_progress_moves_within_a_layer_and_ends_full(tmp_path, monkeypatch):
    totals, steps = [], []
    monkeypatch.setattr(
        masking, "progress", lambda _, total: totals.append(total) or contextlib.nullcontext(steps.append)
    )
    mc.export(mlp(8, 2100, 8), torch.randn(2, 8), tmp_path, **SMALL)
    assert totals == [sum(steps)] and len(steps) == 3


def test_a_branch_on_a_size_is_guarded(tmp_path):
    model = Custom(lambda m, x: m.fc(x) if x.shape[0] % 2 else -m.fc(x), fc=nn.Linear(8, 8))
    loaded = round_trip(model, torch.randn(3, 8), tmp_path)
    assert_near(loaded(x := torch.randn(7, 8)), model(x))
    with pytest.raises(mc.MosaicError, match="% 2"):
        loaded(torch.randn(4, 8))


@pytest.mark.parametrize("options", [{"fuse": False}, {"trusted_backend": "aot_eager"}, {"mask_memory": 0}])
def test_options_of_load(small, options):
    assert_near(load(small.path, **options)(small.x), small.model(small.x))


def test_threads_and_inference_mode(small):
    with torch.inference_mode():
        loaded = load(small.path)
    inputs = torch.randn(24, 1, 2, 24)
    with ThreadPoolExecutor(3) as threads:
        assert_near(torch.stack(list(threads.map(loaded, inputs))), small.model(inputs))


@torch.library.custom_op("export_tests::double", mutates_args=())
def double(x: torch.Tensor) -> torch.Tensor:
    return 2 * x


double.register_fake(torch.empty_like)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"model": lambda x: x}, "torch.nn.Module"),
        ({"model": nn.Linear(24, 8, device="meta")}, "meta device"),
        ({"model": Custom(lambda m, x: x if x.sum() > 0 else -x)}, "branches on values"),
        ({"model": Custom(lambda m, x: double(x))}, "export_tests.double"),
        ({"model": Custom(lambda m, x: object())}, "output holds a object"),
        ({"example_inputs": None}, "example_inputs must be"),
        ({"example_inputs": {"x": 1}}, "do not fit the model's forward"),
        ({"example_inputs": torch.zeros(2, 7)}, "could not capture"),
        ({"dynamic_shapes": {"x": None}}, "by their names: input"),
        ({"path": ""}, "name of a folder"),
        ({"tokenizer": "gpt2"}, "transformers tokenizer"),
        ({"workers": ["cpu"]}, "pass it to mc.load"),
        ({"exclude": "head"}, "matches no layer"),
        ({"colour": 1}, "Unknown option 'colour'.*pad_tokens"),
    ],
)
def test_bad_arguments_leave_nothing_behind(tmp_path, changes, message):
    arguments = {"model": mlp(), "example_inputs": torch.zeros(2, 24), "path": tmp_path / "out", **SMALL}
    with pytest.raises(mc.MosaicError, match=message):
        mc.export(**arguments | changes)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "options, message",
    [({"preset": "paper"}, "fixes the protocol"), ({"sharding": "matrix"}, "only by layer")],
)
def test_bad_options_of_load(small, options, message):
    with pytest.raises(mc.MosaicError, match=message):
        load(small.path, **options)
