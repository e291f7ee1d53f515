import base64
import dataclasses
import json
import math
import random
import re
import sys
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest
import torch
import transformers
from support import Recorder, Tamperer, small_client

import mosaic_compile as mc
from mosaic_compile.errors import UsageError
from mosaic_compile.eval.baselines import BASELINES

QUICK = {"sweep": False, "baselines": False, "runs": 1, "tokens": 32}


@pytest.fixture(scope="module")
def run(make_model, tokenizer, text):
    """One full evaluation, of a model that is in training mode and has dropout."""
    model, worker = make_model().train(), Recorder()
    before = {name: tensor.clone() for name, tensor in model.state_dict().items()}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mosaic_compile.protocol.sampling._entropy", random.Random(0).randbytes)
        return mc.evaluate(model, tokenizer, text, workers=[worker]), model, before, worker


@pytest.fixture
def report(run):
    return run[0]


def test_the_rows_and_their_order(report, text):
    assert [(row.variant.name, row.variant.kind) for row in report.results] == [
        ("float32", "unmodified"),
        ("default, σ=0.5", "real protocol"),
        ("paper, σ=0.5", "simulated"),
        *((name, "baseline") for name in ("BF16", "LLM.int8()", "NF4")),
    ]
    divergences = [row.kl for row in report.results]
    assert divergences == sorted(set(divergences)) and divergences[0] == 0 and divergences[1] < 1e-7
    assert (report.tokens, report.whole_text) == (len(text.encode()), True)
    assert (report.window, report.stride, report.sweep_tokens) == (64, 48, 64)


def test_the_real_row_alone_uses_the_worker(run):
    report, _, _, worker = run
    layers = len(report.layers[0].layers)
    assert layers == 9 and not report.local_layers
    assert [limbs.shape[1] for limbs in worker.inputs] == [2] * layers + [64] * layers * 5


def test_the_model_is_left_as_it_was(run):
    _, model, before, _ = run
    assert all(torch.equal(tensor, before[name]) for name, tensor in model.state_dict().items())
    assert all(m.training and "forward" not in vars(m) and not m._forward_hooks for m in model.modules())
    assert all(p.requires_grad and p.dtype == torch.float32 for p in model.parameters())


def test_layer_errors_are_named_and_predicted(report):
    for errors in report.layers:
        measured = sorted(layer.measured for layer in errors.layers)
        assert (errors.median.measured, errors.worst.measured) == (measured[4], measured[8])
        assert errors.mean.measured == pytest.approx(sum(measured) / 9)
        assert re.fullmatch(r"transformer\.h\.\d\.mlp\.c_proj", errors.worst.name)
        assert all(layer.measured == pytest.approx(layer.predicted, rel=0.15) for layer in errors.layers)


def test_bands_come_from_runs_with_fresh_noise(report):
    real, simulated = report.depth[:2]
    assert (real.runs, simulated.runs) == (1, 3)
    for band in (simulated.error, simulated.cosine):
        assert [a < b < c for a, b, c in zip(band.low, band.mean, band.high, strict=True)] == [True, True]
    assert real.error.mean == pytest.approx(simulated.error.mean, rel=0.3)


def test_the_sweep_covers_every_setting_and_marks_the_insecure_ones(report):
    rows = {
        (r.variant.preset, r.variant.rotation, r.variant.sigma): r for r in report.sweep if r.variant.preset
    }
    assert len(rows) == 20 and len(report.sweep) == 24
    for (preset, rotation, sigma), row in rows.items():
        assert row.variant.kind == "simulated"
        assert row.variant.insecure == ("INSECURE" in row.variant.security) == (sigma != 0.5)
        assert sigma < 1 or row.kl > rows[preset, rotation, sigma - 1].kl
    lines = [
        line for line in str(report).splitlines() if re.match(r"(default|paper), σ=(0|1|1.5|2)[ ,]", line)
    ]
    assert len(lines) == 16 and all("simulated, INSECURE" in line for line in lines)


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.words = set(), [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.words.append(data)


def test_the_page_is_self_contained_and_names_stay_text(report):
    name = "<script>[bold]$x^$ {{ 1 }}"
    report = dataclasses.replace(report, model=name, text="\x1b[2J\udcff", local_layers={name: "a reason"})
    page = Page(report.to_html())
    assert not page.tags & {"script", "link"} and f"{name}: a reason" in page.words
    assert page.words.count("simulated, INSECURE") == 16 and f"{report.results[1].kl:.2e}" in page.words
    images = [base64.b64decode(link.removeprefix("data:image/svg+xml;base64,")) for link in page.links]
    assert [ElementTree.fromstring(image).tag[-3:] for image in images] == ["svg"] * 4
    assert f"{name}: a reason" in str(report) and "\x1b" not in str(report)


@pytest.mark.filterwarnings("error")
def test_a_variant_that_overflows_is_still_reported(report):
    broken = {"perplexity": math.inf, "perplexity_change": math.inf, "kl": math.nan}
    rows = [report.results[0], dataclasses.replace(report.results[1], **broken)]
    report = dataclasses.replace(report, results=rows, depth=[], sweep=[])
    row = json.loads(report.to_json(), parse_constant=pytest.fail)["results"][1]
    assert (row["perplexity"], row["kl"], row["variant"]["kind"]) == (None, None, "real protocol")
    assert "KL nan" in str(report) and "KL nan" in report.to_html()


def test_simulating_a_compiled_model_contacts_no_worker(monkeypatch, make_model, tokenizer, text):
    def unsupported(model):
        raise RuntimeError("no kernel")

    monkeypatch.setitem(BASELINES, "NF4", unsupported)
    worker = Recorder()
    client = small_client([worker], sigma=1.0)
    model = mc.compile(make_model("llama", blocks=1).bfloat16(), client=client)
    options = QUICK | {"baselines": True, "exclude": "lm_head", "pad_layers": 3}
    report = mc.evaluate(model, tokenizer, text, simulate=True, client=client, **options)
    assert not worker.events
    assert [(row.variant.name, row.variant.kind) for row in report.results[1:]] == [
        *((name, "simulated") for name in ("default, σ=1", "default, σ=0.5", "paper, σ=0.5")),
        ("LLM.int8()", "baseline"),
    ]
    assert report.local_layers == {"lm_head": "matched by exclude"}
    assert [layer.name.count("_proj") for layer in report.layers[0].layers] == [3, 1, 2, 1]
    for phrase in (
        "σ=1 (simulated, INSECURE)",
        "BF16: not measured",
        "NF4: NOT MEASURED",
        "the first 32 tokens",
    ):
        assert phrase in str(report)
    assert "real protocol" not in str(report)
    with torch.no_grad():
        model.model.layers[0].mlp(torch.ones(1, 48).bfloat16())
    assert worker.inputs  # It is still compiled.


def test_a_cheating_worker_ends_the_evaluation(make_model, tokenizer, text):
    worker = Tamperer()
    worker.change = torch.zeros_like
    with pytest.raises(mc.IntegrityError):
        mc.evaluate(make_model(blocks=1), tokenizer, text, client=small_client([worker]), **QUICK)


def test_a_model_with_nothing_outsourced_gets_no_perfect_score(make_model, tokenizer, text):
    with pytest.raises(UsageError, match=r"No layer of this model is outsourced \(policy='profitable'"):
        mc.evaluate(make_model(blocks=1), tokenizer, text, simulate=True, policy="profitable", **QUICK)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"text": "Too short."}, "too little text: the given text has 10 tokens"),
        ({"text": ""}, "too little text"),
        ({"text": __file__}, "pass Path"),
        ({"text": b"bytes"}, "text is a str or a pathlib.Path"),
        ({"encoding": "cp1252"}, "encoding applies to a file"),
        ({"window": 65}, "positions.* from 4 to 64, not 65"),
        ({"window": 32, "stride": 32}, "below the window.* from 1 to 31"),
        ({"tokens": 3}, "tokens must be"),
        ({"runs": 0}, "runs must be"),
        ({"sweep": "no"}, "sweep must be True or False"),
        ({"sigma": 1}, "allow_insecure"),
        ({"simulate": True, "workers": ["cpu"]}, "contacts no worker"),
        ({"exclude": "head"}, "matches no layer"),
        ({"colour": 1}, "Unknown option 'colour'"),
        ({"model": torch.nn.Linear(2, 2)}, "needs a causal language model, not Linear"),
        ({"tokenizer": "gpt2"}, "AutoTokenizer"),
        ({"model": "gpt2"}, "AutoModelForCausalLM"),
        ({"tokenizer": lambda text, verbose: {"input_ids": [999] * 20}}, "the model's own tokenizer"),
        ({"tokenizer": lambda text, verbose: {"input_ids": []}}, "finds no tokens"),
    ],
)
def test_bad_arguments_are_refused(make_model, tokenizer, text, arguments, cause):
    with pytest.raises(UsageError, match=cause):
        mc.evaluate(**{"model": make_model(blocks=1), "tokenizer": tokenizer, "text": text} | arguments)


def test_a_missing_library_is_named_before_any_work(monkeypatch, make_model, tokenizer, text):
    monkeypatch.setitem(sys.modules, "bitsandbytes", None)
    worker = Recorder()
    with pytest.raises(mc.MosaicError, match=r"'bitsandbytes'.*\[eval\].*--no-baselines"):
        mc.evaluate(make_model(blocks=1), tokenizer, text, workers=[worker])
    assert not worker.events


@pytest.mark.slow
def test_gpt2_under_the_real_protocol(text, fixed_keys):
    fixed_keys()
    name = "openai-community/gpt2"
    model = transformers.AutoModelForCausalLM.from_pretrained(name)
    report = mc.evaluate(model, transformers.AutoTokenizer.from_pretrained(name), text, sweep=False, runs=1)
    _, real, *others = report.results
    assert len(report.layers[0].layers) == 49 and not report.local_layers
    assert real.kl <= 1e-4 and len(others) == 4 and all(real.kl < row.kl for row in others)
