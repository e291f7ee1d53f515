import copy
import math

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from support import error

from mosaic_compile.errors import UsageError
from mosaic_compile.eval import baselines
from mosaic_compile.eval.measure import Reference, compare_logits, compare_states
from mosaic_compile.eval.text import sliding_windows
from mosaic_compile.eval.twin import Twin


@pytest.fixture(autouse=True)
def _no_gradients():
    with torch.no_grad():
        yield


def no_bar(amount):
    pass


@given(st.integers(2, 300), st.integers(2, 64), st.data())
def test_windows_score_each_token_once_with_enough_context(tokens, length, data):
    stride = data.draw(st.integers(1, length - 1))
    windows = sliding_windows(tokens, length, stride)
    assert [i for w in windows for i in range(w.stop - w.scored, w.stop)] == list(range(1, tokens))
    assert {w.stop - w.start for w in windows} == {min(tokens, length)}
    assert all(w.stop - w.scored - w.start >= length - stride for w in windows[1:])


@pytest.mark.parametrize("kept_bytes", [0, 40_000, 1 << 30])
def test_scores_equal_those_from_the_models_own_loss(monkeypatch, make_model, kept_bytes):
    monkeypatch.setattr("mosaic_compile.eval.measure._KEPT_BYTES", kept_bytes)
    model, ids = make_model(), torch.randint(256, (70,))
    other = copy.deepcopy(model)
    other.transformer.h[1].mlp.c_fc.weight.mul_(1.3)
    reference = Reference(Twin(model), ids, sliding_windows(70, 32, 24), no_bar)
    measurement = reference.measure(Twin(other), no_bar)

    losses, kl, agreed = torch.zeros(2), 0, 0
    for start, stop, scored in [(0, 32, 31), (24, 56, 24), (38, 70, 14)]:
        labels = ids[None, start:stop].clone()
        labels[0, :-scored] = -100
        outputs = [m(ids[None, start:stop], labels=labels) for m in (model, other)]
        losses += torch.stack([out.loss for out in outputs]) * scored
        p, q = (out.logits[0, -scored - 1 : -1].log_softmax(1) for out in outputs)
        kl += F.kl_div(q, p, reduction="sum", log_target=True).item()
        agreed += (p.argmax(1) == q.argmax(1)).sum().item()
    before, after = (losses / 69).exp().tolist()
    score = measurement.score()
    assert reference.own.score().perplexity == pytest.approx(before, rel=1e-5)
    assert (score.perplexity, score.kl, score.top1) == pytest.approx((after, kl / 69, agreed / 69), rel=1e-4)
    assert score.perplexity_change == pytest.approx(after / before - 1, abs=1e-5)
    assert agreed < 69
    assert measurement.drift[0].tolist() == pytest.approx([1, 0]) and measurement.drift[1, 1] > 0.05
    assert measurement.score(31) == reference.measure(Twin(other), no_bar, 1).score()


def test_known_divergence_with_a_token_that_the_model_rules_out():
    p, q = torch.tensor([[0.75, 0.25, 0]]), torch.tensor([[0.4, 0.6, 0]])
    kl = 0.75 * math.log(0.75 / 0.4) + 0.25 * math.log(0.25 / 0.6)
    got = compare_logits(p.log(), q.log() - 3, torch.tensor([1]))
    assert got[0].tolist() == pytest.approx([-math.log(0.25), -math.log(0.6), kl, 0], abs=1e-6)


def test_a_huge_token_does_not_hide_the_drift_of_the_rest():
    clean, changed = torch.tensor([[1e6, 0], [1, 0], [0, 0]]), torch.tensor([[1e6, 0], [0, 1], [0, 0]])
    assert compare_states([clean], [changed])[0].tolist() == pytest.approx([0.5, math.sqrt(2) / 2])


@pytest.mark.parametrize("family", ["gpt2", "llama"])
def test_the_residual_stream_is_each_blocks_output_before_the_final_norm(make_model, family):
    model, ids = make_model(family), torch.arange(20)
    _, states = Twin(model)(ids)
    hidden = model(ids[None], output_hidden_states=True).hidden_states
    norm = model.transformer.ln_f if family == "gpt2" else model.model.norm
    assert len(states) == 2
    assert torch.equal(states[0], hidden[1][0]) and torch.equal(norm(states[1]), hidden[2][0])


def test_a_broken_model_is_refused(make_model):
    model = make_model()
    model.transformer.ln_f.bias[0] = torch.nan
    with pytest.raises(UsageError, match="loss is not finite between tokens 0 and 20"):
        Reference(Twin(model), torch.arange(20), sliding_windows(20, 32, 24), no_bar)


@pytest.mark.parametrize("family", ["gpt2", "llama"])
def test_bf16_is_the_model_as_transformers_loads_it(tmp_path, make_model, family):
    model, ids = make_model(family), torch.arange(40)
    model.save_pretrained(tmp_path)
    native = type(model).from_pretrained(tmp_path, dtype=torch.bfloat16)(ids[None]).logits[0]
    ours = baselines.bf16(model)[0](ids)[0]
    assert ours.dtype == torch.bfloat16 and model.dtype == torch.float32
    assert error(ours, native) < 0.3 * error(native, model(ids[None]).logits[0])


@pytest.mark.parametrize(("family", "layers"), [("gpt2", 8), ("llama", 14)])
@pytest.mark.parametrize("name", ["LLM.int8()", "NF4"])
def test_quantised_baselines_are_the_model_as_transformers_loads_it(
    tmp_path, make_model, name, family, layers
):
    from transformers import BitsAndBytesConfig

    model, ids = make_model(family), torch.arange(40)
    model.save_pretrained(tmp_path)
    plain = model(ids[None]).logits[0]
    settings = (
        {"load_in_4bit": True, "bnb_4bit_quant_type": "nf4"} if name == "NF4" else {"load_in_8bit": True}
    )
    loaded = type(model).from_pretrained(
        tmp_path, quantization_config=BitsAndBytesConfig(**settings), device_map="cpu", dtype=torch.float32
    )
    for module in loaded.modules():
        module.support_avx512bf16_for_cpu = False  # That kernel takes no layer this small.
    theirs = loaded(ids[None]).logits[0]
    changed, description = baselines.BASELINES[name](model)
    assert error(changed(ids)[0], theirs) < 0.01 * error(theirs, plain)
    assert f"{layers} linear layers" in description
    assert torch.equal(model(ids[None]).logits[0], plain)
