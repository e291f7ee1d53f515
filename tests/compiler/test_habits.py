"""Changed weights, modes, copies and graph breaks."""

import copy
import gc
import io
import pickle
import weakref

import pytest
import torch
from support import Recorder, assert_near, error, outsource, small_client
from torch import nn
from uniformity import assert_fresh

import mosaic_compile as mc


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.a, self.b = nn.Linear(16, 24), nn.Linear(24, 8)

    def forward(self, x):
        return self.b(self.a(x).tanh())


def eager(model, x):
    plain = Net().to(x.dtype)
    plain.load_state_dict(model.state_dict())
    return plain(x)


@pytest.fixture(params=["torch.compile", "model.compile", "mc.compile"])
def compile_with(request):
    def run(model, client):
        if request.param == "torch.compile":
            return outsource(model, client)[0]
        if request.param == "mc.compile":
            return mc.compile(model, client=client)
        model.compile(backend="mosaic", options={"client": client})
        return model

    return run


def in_place(model):
    with torch.no_grad():
        model.a.weight[3, 5] += 10


CHANGES = {
    "load_state_dict": (lambda m: m.load_state_dict(Net().state_dict()), 2),
    "assign": (lambda m: m.load_state_dict(Net().state_dict(), assign=True), 2),
    "one element in place": (in_place, 1),
    ".data =": (lambda m: setattr(m.a.weight, "data", torch.randn(24, 16)), 1),
    ".data +=": (lambda m: m.a.weight.data.add_(torch.randn(24, 1) @ torch.randn(1, 16)), 1),
    "new parameter": (lambda m: setattr(m.b, "weight", nn.Parameter(torch.randn(8, 24))), 1),
    "bias": (lambda m: m.b.bias.data.add_(1), 0),
    "dtype": (lambda m: m.to(torch.float64), 2),
}


@pytest.mark.parametrize("name", CHANGES)
def test_changed_weights_give_the_new_result(compile_with, name):
    (change, uploads), model, worker = CHANGES[name], Net(), mc.LocalWorker()
    client = small_client(worker)
    compiled, x = compile_with(model, client), torch.randn(3, 16)
    compiled(x)
    held = worker.bytes_held
    change(model)
    x = x.to(model.a.weight.dtype)
    assert_near(compiled(x), eager(model, x))
    assert client.stats().weights_uploaded == 2 + uploads
    gc.collect()
    assert worker.bytes_held == held


def test_refresh_covers_an_edit_that_leaves_no_trace():
    model, x = Net(), torch.randn(3, 16)
    compiled, client = outsource(model)
    compiled(x)
    model.b.weight.data[0, 1] += 10
    client.refresh()
    assert_near(compiled(x), model(x))
    assert client.stats().weights_uploaded == 4


def test_a_changed_weight_gets_a_new_mask():
    model, worker = nn.Linear(256, 32), Recorder()
    compiled, _ = outsource(model, small_client(worker))
    compiled(torch.randn(1, 256))
    with torch.no_grad():
        model.weight[0, 0] += 1e-3
    compiled(torch.randn(1, 256))
    assert_fresh(*[upload for upload in worker.uploads if upload.shape[1] == 32])


def test_two_instances_in_turn(compile_with):
    client, models, x = small_client(), [Net(), Net()], torch.randn(3, 16)
    compiled = [compile_with(model, client) for model in models]
    for index in (0, 1, 0, 1):
        assert_near(compiled[index](x), eager(models[index], x))
    assert client.stats().weights_uploaded == 4


def test_a_deleted_model_frees_both_sides(compile_with):
    worker, model = mc.LocalWorker(), Net()
    client, weight = small_client(worker), weakref.ref(model.a.weight)
    compiled = compile_with(model, client)
    compiled(torch.randn(3, 16))
    assert worker.bytes_held == client.stats().worker_bytes > 0
    del model, compiled
    gc.collect()
    gc.collect()
    assert weight() is None
    assert (worker.bytes_held, client.stats().worker_bytes, client.stats().client_bytes) == (0, 0, 0)


def test_shapes_are_dynamic_and_weights_go_up_once():
    model = Net()
    compiled, client = outsource(model)
    shapes = [(1, 16), (2, 16), (9, 16), (0, 16), (2, 3, 16), (2, 0, 16), (1100, 16), (16,)]
    for shape in shapes:
        x = torch.randn(shape)
        torch.testing.assert_close(compiled(x), model(x), atol=1e-3, rtol=0)
    assert (client.stats().weights_uploaded, client.stats().round_trips) == (2, 12)


def test_modes_can_be_mixed():
    model, x = Net(), torch.randn(3, 16)
    compiled, client = outsource(model)
    for mode in [torch.inference_mode, torch.enable_grad, torch.no_grad] * 15:  # Past a refill.
        with mode():
            got, expected = compiled(x), model(x)
        assert_near(got, expected)
        assert got.requires_grad == expected.requires_grad
    assert client.stats().weights_uploaded == 2


def test_a_model_built_in_inference_mode():
    with torch.inference_mode():
        model, x = Net(), torch.randn(3, 16)
        compiled, client = outsource(model)
        assert_near(compiled(x), model(x))
        model.load_state_dict(Net().state_dict())
        assert_near(compiled(x), model(x))
    assert client.stats().weights_uploaded == 4


class Mixed(Net):
    def forward(self, x):
        with torch.autocast("cpu"):
            y = self.a(x).tanh()
        with torch.no_grad():
            return y, self.b(y.float())


@pytest.mark.parametrize("fuse", [True, False])
def test_autocast_and_no_grad_inside_the_graph(fuse):
    model, x = Mixed(), torch.randn(3, 16)
    compiled, client = outsource(model, fuse=fuse)
    for got, expected in zip(compiled(x), model(x), strict=True):
        assert_near(got, expected, 0.01)
        assert got.requires_grad == expected.requires_grad
    assert client.stats().round_trips == 2
    assert torch.is_grad_enabled() and not torch.is_autocast_enabled("cpu")


def test_autocast_around_the_call():
    model, x = Net(), torch.randn(3, 16)
    compiled, client = outsource(model)
    with torch.autocast("cpu"):
        assert_near(compiled(x), model(x), 0.01)
    assert_near(compiled(x), model(x))
    assert client.stats().weights_uploaded == 2


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float32, torch.float64])
def test_dtypes_are_kept(dtype):
    model, x = nn.Linear(64, 32).to(dtype), torch.randn(9, 64).to(dtype)
    got = outsource(model)[0](x)
    assert got.dtype == dtype
    assert error(got, x.double() @ model.weight.double().T + model.bias) < 3e-4 + torch.finfo(dtype).eps / 2


@pytest.mark.parametrize(
    "dtype, scales", [(torch.float32, [1e-38, 1e-20, 1e20, 3e37]), (torch.float64, [1e-290, 1e290])]
)
def test_extreme_rows_keep_their_relative_accuracy(dtype, scales):
    model, scales = (
        nn.Linear(100, 32, bias=False).to(dtype),
        torch.tensor(scales, dtype=torch.float64)[:, None],
    )
    x = (torch.randn(len(scales), 100) * scales).to(dtype)
    for got, expected in zip(
        outsource(model)[0](x) / scales, x / scales @ model.weight.double().T, strict=True
    ):
        assert error(got, expected) < 5e-4


def test_zero_nan_and_infinite_rows_affect_only_themselves():
    model, x, worker = nn.Linear(16, 8), torch.randn(5, 16), Recorder()
    model.weight.data[0], model.weight.data[1, 3] = 0, torch.nan
    compiled, _ = outsource(model, small_client(worker))
    compiled(x)
    x[0], x[1, 2], x[2, 7] = 0, torch.nan, -torch.inf
    got, expected = compiled(x), model(x)
    assert torch.equal(got.isfinite(), expected.isfinite())
    assert torch.equal(got[0, 2:], model.bias[2:])
    assert torch.equal(got[3:, 0], expected[3:, 0])
    assert_near(got[3:, 2:], expected[3:, 2:])
    assert worker.events[-1] == worker.events[-2]


@pytest.mark.parametrize("trained", ["input", "weight", "bias"])
def test_backward_is_a_clear_error(trained):
    model, x = nn.Linear(8, 4).requires_grad_(False), torch.randn(2, 8)
    {"input": x, "weight": model.weight, "bias": model.bias}[trained].requires_grad_()
    with pytest.raises(mc.MosaicError, match="inference only"):
        outsource(model)[0](x).sum().backward()


def test_a_local_head_can_train_on_a_frozen_outsourced_body():
    model = Net()
    model.a.requires_grad_(False)
    outsource(model, exclude="b")[0](torch.randn(2, 16)).sum().backward()
    assert model.b.weight.grad.abs().sum() > 0


class BreakInLoop(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.ModuleList(nn.Linear(8 + i, 9 + i) for i in range(10))

    def forward(self, x):
        for layer in self.layers:
            x = layer(x)
            if x.sum().item() > 1e9:
                print("large")
        return x


@pytest.mark.filterwarnings("error::mosaic_compile.errors.MosaicWarning")
def test_mc_compile_reaches_layers_in_a_frame_that_dynamo_skips():
    model, x, client = BreakInLoop(), torch.randn(2, 8), small_client()
    expected = model(x)
    assert_near(mc.compile(model, client=client)(x), expected)
    assert (client.stats().weights_uploaded, client.stats().local_layers) == (10, {})


def test_mc_compile_warns_of_a_bare_product_that_dynamo_skips():
    class Bare(nn.Module):
        def __init__(self):
            super().__init__()
            self.w = nn.Parameter(torch.randn(8, 8))

        def forward(self, x):
            for _ in range(2):
                x = x @ self.w
                torch._dynamo.graph_break()
            return x

    client = small_client()
    model = mc.compile(Bare(), client=client)
    with pytest.warns(mc.MosaicWarning, match="run locally: w"):
        model(torch.randn(2, 8))
    assert list(client.stats().local_layers) == ["w"]


class Broken(Net):
    def forward(self, x):
        x = self.a(x).tanh()
        torch._dynamo.graph_break()
        return self.b(x)


def test_plain_compile_works_across_a_graph_break_and_warns():
    model, x = Broken(), torch.randn(2, 16)
    compiled, client = outsource(model)
    with pytest.warns(mc.MosaicWarning, match="graph break"):
        assert_near(compiled(x), model(x))
    assert (client.stats().weights_uploaded, client.stats().local_layers) == (2, {})


def test_the_recompile_limit_does_not_end_outsourcing(monkeypatch):
    monkeypatch.setattr(torch._dynamo.config._config["recompile_limit"], "default", 8)
    compiled, client = outsource(Net(), dynamic=False)
    with (
        torch._dynamo.config.patch(recompile_limit=8),
        pytest.warns(mc.MosaicWarning, match="recompile_limit"),
    ):
        for batch in range(1, 12):
            compiled(torch.randn(batch, 16))
    assert client.stats().round_trips == 22


def test_a_recompile_limit_that_cannot_be_raised_is_announced():
    compiled = torch.compile(Net(), backend="mosaic", options={"client": small_client()}, recompile_limit=1)
    with pytest.warns(mc.MosaicWarning, match="will then NOT be outsourced"):
        compiled(torch.randn(1, 16))


def test_another_backend_around_mc_compile_does_not_take_the_layers():
    model, client = Net(), small_client()
    outer = torch.compile(nn.Sequential(mc.compile(model, client=client), nn.ReLU()), backend="eager")
    outer(torch.randn(2, 16))
    assert client.stats().round_trips == 2


def test_mc_compile_on_a_bare_linear_twice():
    model, clients = nn.Linear(8, 4), [small_client(), small_client()]
    for client in clients:
        mc.compile(model, client=client)(torch.randn(1, 8))
    assert [client.stats().round_trips for client in clients] == [1, 1]
    assert list(model.state_dict()) == ["weight", "bias"]


def saved_and_loaded(model):
    file = io.BytesIO()
    torch.save(model, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, saved_and_loaded, lambda m: pickle.loads(pickle.dumps(m))]
)
def test_a_copy_is_outsourced_with_its_own_weights_and_fresh_masks(monkeypatch, duplicate):
    sent, gemm = [], mc.LocalWorker.gemm
    monkeypatch.setattr(
        mc.LocalWorker, "gemm", lambda w, handle, limbs: gemm(w, handle, sent.append(limbs) or limbs)
    )
    model, x = mc.compile(nn.Linear(3000, 4), client=small_client()), torch.randn(1, 3000)
    model(x)
    twin = duplicate(model)
    twin.weight.data.neg_()
    for each in (model, twin):
        assert_near(each(x), x @ each.weight.T + each.bias, 0.01)
    assert len(sent) == 3
    assert_fresh(sent[1], sent[2])


def test_a_pickled_client_holds_no_secret():
    model, client = Net(), small_client()
    size = len(pickle.dumps(client))
    outsource(model, client)[0](torch.randn(1, 16))
    assert len(pickle.dumps(client)) == size
