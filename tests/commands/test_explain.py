import json
from pathlib import Path
from xml.etree import ElementTree

import pytest
import torch
from support import outsource, small_client
from tiny_models import causal_model
from torch import nn

import mosaic_compile as mc
from mosaic_compile.cli.main import main

TOTALS = ("round_trips", "parameters_outsourced", "bytes_sent", "bytes_received", "worker_bytes")


@pytest.mark.parametrize(
    "client_options, options",
    [
        ({}, {}),
        ({"preset": "paper", "workers": ["cpu"] * 3}, {"exclude": "*.k_proj"}),
        ({}, {"pad_inputs": 64, "pad_outputs": 100, "pad_tokens": 8, "pad_layers": 8}),
    ],
    ids=str,
)
def test_predictions_equal_the_stats_of_a_real_run(client_options, options):
    model, ids = causal_model(num_hidden_layers=1), torch.randint(1, 96, (2, 9))
    client = small_client(mask_memory=0, **client_options)
    report = mc.explain(model, ids, client=client, **options)
    assert client.stats().bytes_uploaded == 0
    outsource(model, client, **options)[0](ids)
    stats = client.stats()
    for name in (*TOTALS, "client_bytes"):
        assert getattr(report, name) == getattr(stats, name), name
    assert report.worker_bytes == stats.bytes_uploaded
    assert ("Padding" in str(report)) == ("pad_layers" in options)
    if not options:
        assert (
            18 * sum(layer.bytes_per_token for layer in report.layers)
            == stats.bytes_sent + stats.bytes_received
        )


class Odd(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv, self.unused = nn.Conv1d(2, 2, 1), nn.Linear(4, 4)
        self.add_module("[b]<wide>&", nn.Linear(8192, 8192))

    def forward(self, x):
        y = self._modules["[b]<wide>&"](self.conv(x))
        return y @ y.T


def test_rows_totals_and_formats_on_the_meta_device():
    with torch.device("meta"):
        model, x = Odd(), torch.empty(2, 8192)
    report = mc.explain(model, x, round_trip_ms=20, bandwidth_gbps=1)
    rows = {layer.name: layer for layer in report.layers}
    assert [(name, row.outsourced) for name, row in rows.items()] == [
        ("conv", False),
        ("[b]<wide>&", True),
        ("(activations)", False),
        ("unused", False),
    ]
    wide = rows["[b]<wide>&"]
    assert (wide.client_work, wide.local_work) == (1536 * 3 * 8192, 8192**2)
    assert (wide.bytes_per_token, wide.worker_bytes) == (4 * (2 * 8192 + 1536), 4 * 8192**2)
    assert report.predicted_seconds == pytest.approx(0.020 + 2 * wide.bytes_per_token * 8e-9)
    assert all(text in str(report) for text in ("[b]<wide>&", "locally: a convolution", "2^142.6"))
    assert json.loads(report.to_json())["layers"][1]["shape"] == [8192, 8192]
    boxes = ElementTree.fromstring(report.to_svg()).findall("{*}g")
    assert [box.get("class") for box in boxes] == ["trusted", "trusted", "untrusted", "trusted", "trusted"]
    assert "[b]<wide>&" in "".join(boxes[2].itertext())
    assert all("forward" not in vars(module) for module in model.modules())


def test_a_compiled_model_is_explained_without_masking_and_stays_compiled():
    client, x = small_client(), torch.randn(1, 8)
    model = mc.compile(nn.Sequential(nn.Linear(8, 8)), client=client)
    assert mc.explain(model, x).round_trips == 1
    assert client.stats().weights_uploaded == 0
    model(x)
    assert client.stats().weights_uploaded == 1


@pytest.mark.parametrize("breaks", [False, True])
def test_each_layer_counts_once_with_or_without_a_graph_break(breaks):
    class Stack(nn.Sequential):
        def forward(self, x):
            for layer in self:
                x = layer(x)
                if breaks:
                    torch._dynamo.graph_break()
            return x

    model = Stack(nn.Linear(8, 16), nn.Linear(16, 8))
    for tokens in (1, 3):
        report = mc.explain(model, torch.randn(tokens, 8))
        assert [(row.name, row.calls) for row in report.layers] == [("0", 1), ("1", 1)]
        assert (report.round_trips, report.bytes_sent) == (2, 4 * (8 + 16) * tokens)


def test_the_command_reads_only_a_configuration(tmp_path, capsys):
    causal_model(num_hidden_layers=1, architectures=["LlamaForCausalLM"]).config.save_pretrained(tmp_path)
    assert (
        main(["explain", str(tmp_path), "--tokens", "3", "--json", "--svg", str(tmp_path / "graph.svg")]) == 0
    )
    assert json.loads(capsys.readouterr().out)["round_trips"] == 5
    assert (tmp_path / "graph.svg").read_text().count('class="untrusted"') == 5


@pytest.mark.slow
def test_llama_3_70b(capsys):
    assert main(["explain", str(Path(__file__).parents[2] / "examples/llama-3-70b.json"), "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["round_trips"], report["parameters_outsourced"]) == (321, 80 * 855_638_016 + 128256 * 8192)
