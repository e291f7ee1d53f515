import importlib.util
import subprocess
import sys

import pytest
import torch
from support import assert_near, outsource, small_client
from torch import nn

import mosaic_compile as mc


class Block(nn.Module):
    def __init__(self):
        super().__init__()
        self.attn, self.mlp = nn.Linear(8, 8), nn.Sequential(nn.Linear(8, 16), nn.Linear(16, 8))

    def forward(self, x):
        return self.mlp(self.attn(x))


class Model(nn.Module):
    def __init__(self, breaks=False):
        super().__init__()
        self.blocks, self.head, self.breaks = nn.ModuleList([Block(), Block()]), nn.Linear(8, 3), breaks

    def forward(self, x):
        for block in self.blocks:
            x = block(x)
            if self.breaks:
                torch._dynamo.graph_break()
        return self.head(x)


def test_the_backend_needs_no_import():
    script = """
import sys, torch
layer = torch.nn.Linear(8, 4)
assert "mosaic_compile" not in sys.modules
x = torch.ones(8)
torch.testing.assert_close(torch.compile(layer, backend="mosaic")(x), layer(x), atol=1e-3, rtol=0)
import mosaic_compile as mc
print(mc.stats().parameters_outsourced, mc.stats().checks_passed, "INSECURE" in mc.stats().security)
print(all(callable(getattr(mc, name)) for name in mc.__all__))
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout.split() == ["32", "1", "False", "True"], result.stderr


@pytest.mark.parametrize("breaks", [False, True])
@pytest.mark.parametrize(
    "options, local",
    [
        ({"exclude": "head"}, {"head"}),
        (
            {"exclude": ["blocks.1", "*.attn"]},
            {"blocks.0.attn", "blocks.1.attn", "blocks.1.mlp.0", "blocks.1.mlp.1"},
        ),
        ({"include": "blocks.*", "exclude": "blocks.0.mlp.?"}, {"head", "blocks.0.mlp.0", "blocks.0.mlp.1"}),
    ],
)
def test_include_and_exclude(options, local, breaks):
    """With graph breaks, both blocks share one graph."""
    model, x, client = Model(breaks), torch.randn(2, 8), small_client()
    expected = model(x)
    assert_near(mc.compile(model, client=client, **options)(x), expected)
    assert set(client.stats().local_layers) == local
    assert client.stats().weights_uploaded == 7 - len(local)


@pytest.mark.filterwarnings("ignore::mosaic_compile.errors.MosaicWarning")
@pytest.mark.parametrize("breaks", [False, True])
def test_plain_compile_knows_whole_names(breaks):
    model = Model(breaks)
    compiled, client = outsource(model, exclude="blocks.1.attn")
    compiled(torch.randn(2, 8))
    assert client.stats().local_layers["blocks.1.attn"] == "matched by exclude"
    assert "blocks.0.attn" not in client.stats().local_layers


def test_profitable_outsources_where_the_client_saves_work():
    model, x = nn.Sequential(nn.Linear(192, 192), nn.Linear(192, 193), nn.Linear(193, 8)), torch.randn(1, 192)
    compiled, client = outsource(model, policy="profitable")  # At rank 64, square layers break even at 192.
    assert_near(compiled(x), model(x))
    assert client.stats().parameters_outsourced == 192 * 193
    assert set(client.stats().local_layers) == {"0", "2"}


@pytest.mark.parametrize(
    "options, message",
    [
        ({"worker": "cpu"}, "Unknown option 'worker'. The options are: client, workers, preset"),
        ({"exclude": "haed"}, "pattern 'haed' matches no layer.*head"),
        ({"include": ["head", "tail"]}, "pattern 'tail' matches no layer"),
        ({"include": []}, "include is empty"),
        ({"exclude": [3]}, "takes a glob"),
        ({"policy": "some"}, "Choose from: all, profitable"),
        ({"client": "cpu"}, "must be a mosaic_compile.Client"),
        ({"client": small_client(), "preset": "paper"}, r"pass preset to Client\(...\)"),
        ({"trusted_backend": "fast"}, "one of: .*inductor"),
        ({"trusted_backend": "mosaic"}, "cannot be 'mosaic'"),
        ({"pad_tokens": 0}, "pad_tokens must be"),
        ({"rank": 8}, "allow_insecure"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(mc.MosaicError, match=message):
        mc.compile(Model(), **options)
    with torch._dynamo.config.patch(suppress_errors=True), pytest.raises(mc.MosaicError, match=message):
        torch.compile(Model(), backend="mosaic", options=options)(torch.randn(1, 8))


@pytest.mark.skipif(
    importlib.util.find_spec("torch_tensorrt") is not None, reason="torch-tensorrt is installed"
)
def test_tensorrt_names_its_extra():
    with pytest.raises(mc.MosaicError, match="'tensorrt' extra"):
        mc.compile(Model(), trusted_backend="tensorrt")


def test_tensorrt_receives_the_trusted_subgraphs(monkeypatch, tmp_path):
    (tmp_path / "torch_tensorrt.py").write_text(
        "import torch\n"
        "graphs = []\n"
        "torch._dynamo.register_backend(lambda g, inputs: graphs.append(g) or g, name='tensorrt')\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, "torch_tensorrt", None)
    monkeypatch.delitem(sys.modules, "torch_tensorrt")
    registry = torch._dynamo.backends.registry
    assert "eager" in registry.list_backends(())  # Fills the tables, which happens only once.
    for table in ("_BACKENDS", "_COMPILER_FNS"):
        monkeypatch.setattr(
            registry, table, {k: v for k, v in getattr(registry, table).items() if k != "tensorrt"}
        )
    model, x = Block(), torch.randn(2, 8)
    assert_near(outsource(model, trusted_backend="tensorrt")[0](x), model(x))
    assert len(sys.modules["torch_tensorrt"].graphs) == 4


def test_client_arguments_in_options_make_one_client(monkeypatch):
    monkeypatch.setattr("mosaic_compile.capture.implicit._clients", {})
    model = Model()
    compiled = torch.compile(
        model, backend="mosaic", options={"workers": ["cpu"], "rank": 64, "allow_insecure": True}
    )
    for batch in (1, 2, 3):
        compiled(torch.randn(batch, 8))
    assert (mc.stats().weights_uploaded, mc.stats().round_trips) == (7, 21)
    mc.refresh()
    assert mc.stats().worker_bytes == 0


def test_a_lazy_model_is_refused():
    with pytest.raises(mc.MosaicError, match="Call it once"):
        mc.compile(nn.LazyLinear(4))


def test_a_meta_model_is_refused():
    compiled, _ = outsource(Model().to("meta"))
    with pytest.raises(mc.MosaicError, match="meta device"):
        compiled(torch.randn(1, 8, device="meta"))
