"""Small random Llama, Qwen2 and Mixtral models, LoRA, and the ways to call `generate`."""

import copy

import peft
import pytest
import torch
import transformers
from support import assert_near, outsource, small_client
from tiny_models import causal_model

import mosaic_compile as mc
from mosaic_compile.runtime.coverage import linear_weights

pytestmark = [
    pytest.mark.filterwarnings("error::mosaic_compile.errors.MosaicWarning"),
    pytest.mark.usefixtures("same_noise"),
]


def linear_parameters(model):
    return sum(weight.numel() for weight in linear_weights(model).values())


@pytest.mark.parametrize("family", ["Llama", "Qwen2"])
def test_four_round_trips_a_block(family):
    model, ids = causal_model(family), torch.randint(1, 96, (2, 7))
    compiled, client = outsource(model, fullgraph=True)
    assert_near(compiled(ids).logits, model(ids).logits)
    stats = client.stats()
    assert (stats.round_trips, stats.weights_uploaded, stats.local_layers) == (2 * 4 + 1, 2 * 7 + 1, {})
    assert stats.parameters_outsourced == linear_parameters(model)


@pytest.mark.parametrize("implementation", ["grouped_mm", "batched_mm", "eager"])
def test_mixtral_keeps_its_experts(implementation):
    dtype = (
        torch.bfloat16 if implementation == "grouped_mm" else torch.float32
    )  # The only dtype that it traces in.
    model = causal_model(
        "Mixtral", num_local_experts=4, num_hidden_layers=1, experts_implementation=implementation
    )
    ids, client = torch.randint(1, 96, (1, 7)), small_client()
    with torch.no_grad():
        expected = model.to(dtype)(ids).logits
        with pytest.warns(mc.MosaicWarning, match="routing"):
            got = mc.compile(model, client=client)(ids).logits
    assert_near(got, expected, 2e-3 if dtype == torch.float32 else 3e-2)
    stats, experts = client.stats(), "model.layers.0.mlp.experts"
    assert set(stats.local_layers) == {f"{experts}.gate_up_proj", f"{experts}.down_proj"}
    assert stats.parameters_outsourced == linear_parameters(model) + 4 * 32  # With the router.


def test_experts_that_are_modules_stay_local_by_name():
    class Routed(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.router, self.experts = (
                torch.nn.Linear(8, 2),
                torch.nn.ModuleList(torch.nn.Linear(8, 8) for _ in "ab"),
            )

        def forward(self, x):
            choice, out = self.router(x).argmax(-1), torch.zeros_like(x)
            for index, expert in enumerate(self.experts):
                out[choice == index] = expert(x[choice == index])
            return out

    client = small_client()
    with pytest.warns(mc.MosaicWarning, match="routing"):
        mc.compile(Routed(), client=client)(torch.randn(20, 8))
    assert (client.stats().weights_uploaded, set(client.stats().local_layers)) == (
        1,
        {"experts.0", "experts.1"},
    )


def test_lora_unmerged_merged_and_unloaded():
    config = peft.LoraConfig(
        r=4, target_modules=["q_proj", "v_proj"], init_lora_weights=False, lora_dropout=0.1
    )
    base = causal_model(num_hidden_layers=1)
    ids, client, plain = torch.randint(1, 96, (1, 6)), small_client(), linear_parameters(base)
    model = peft.get_peft_model(base, config).eval()
    with torch.no_grad():
        expected = model(ids).logits
        assert_near(mc.compile(model, client=client)(ids).logits, expected)
        assert client.stats().parameters_outsourced == linear_parameters(model) > plain
        assert client.stats().round_trips == 5 + 2  # Each A joins Q, K and V; each B needs a trip of its own.
        uploads = client.stats().weights_uploaded
        model.merge_adapter()
        assert_near(model(ids).logits, expected)
        assert (client.stats().weights_uploaded, client.stats().round_trips) == (uploads + 2, 7 + 5)
        assert_near(model.unload()(ids).logits, expected)
        assert client.stats().round_trips == 7 + 5 + 5


def test_every_way_to_generate():
    reference, client = causal_model(num_hidden_layers=1), small_client()
    model = mc.compile(copy.deepcopy(reference), client=client)
    prompt, padded = torch.randint(1, 96, (1, 5)), torch.tensor([[0, 0, 5, 6, 7, 8], [9, 10, 11, 12, 13, 14]])
    calls = [
        (prompt, {}),
        (prompt[:, :3], {}),
        (prompt, {"do_sample": True, "top_k": 5}),
        (padded, {}),
        (padded, {"num_beams": 3}),
        (prompt, {"cache_implementation": "static"}),
    ]
    for index, (ids, settings) in enumerate(calls):
        results = []
        for each in (reference, model):
            torch.manual_seed(1)
            mask = (ids != 0).long()
            results.append(
                each.generate(
                    ids,
                    attention_mask=mask,
                    max_new_tokens=4,
                    return_dict_in_generate=True,
                    output_logits=True,
                    **settings,
                )
            )
        assert torch.equal(results[1].sequences, results[0].sequences), settings
        assert_near(torch.stack(results[1].logits), torch.stack(results[0].logits))
        assert (client.stats().weights_uploaded, client.stats().round_trips) == (8, (index + 1) * 4 * 5)


def test_plain_compile_warns_that_generate_bypasses_the_encoder():
    config = transformers.T5Config(d_model=16, d_kv=4, d_ff=16, num_layers=1, num_heads=4, vocab_size=32)
    model, client = transformers.T5ForConditionalGeneration(config).eval(), small_client()
    model.compile(backend="mosaic", options={"client": client})
    with pytest.warns(mc.MosaicWarning, match=r"mc\.compile"):
        model.generate(torch.tensor([[3, 4, 5]]), max_new_tokens=1, decoder_start_token_id=0)
    assert {name.partition(".")[0] for name in client.stats().local_layers} == {"encoder"}


def test_dynamically_quantised_layers_are_reported():
    model = torch.nn.Sequential(torch.nn.Linear(8, 8), torch.nn.Linear(8, 8))
    model, client = torch.ao.quantization.quantize_dynamic(model, {"1"}), small_client()
    x = torch.randn(2, 8)
    expected = model(x)
    with pytest.warns(mc.MosaicWarning, match="already quantised"):
        assert_near(mc.compile(model, client=client)(x), expected, 0.02)
    assert client.stats().local_layers == {"1": "already quantised"}
