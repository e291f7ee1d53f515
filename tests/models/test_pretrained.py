"""Pretrained models against eager. The slow group runs at full parameters."""

import pytest
import torch
import transformers
from support import assert_near, small_client

import mosaic_compile as mc
from mosaic_compile.runtime.coverage import linear_weights

pytestmark = pytest.mark.usefixtures("same_noise")
TEXTS = [
    "A small trusted machine holds the model.",
    "The accelerators see only noise, and are caught if they cheat.",
]
slow = pytest.mark.slow


def assert_all_outsourced(model, client, convolutions=0):
    stats = client.stats()
    assert stats.parameters_outsourced == sum(weight.numel() for weight in linear_weights(model).values())
    assert list(stats.local_layers.values()) == ["a convolution"] * convolutions


def tokenized(name):
    return transformers.AutoTokenizer.from_pretrained(name)(TEXTS, padding=True, return_tensors="pt")


@pytest.mark.parametrize(
    "name, make_client",
    [("distilbert/distilgpt2", small_client), pytest.param("openai-community/gpt2", mc.Client, marks=slow)],
)
def test_gpt2_in_a_pipeline(name, make_client):
    pipeline, client = transformers.pipeline("text-generation", name), make_client()
    ids = pipeline.tokenizer(" ".join(TEXTS), return_tensors="pt").input_ids

    def run():
        with torch.no_grad():
            return pipeline(TEXTS[0], max_new_tokens=6, do_sample=False), pipeline.model(
                ids
            ).logits.log_softmax(-1)

    text, expected = run()
    mc.compile(pipeline.model, client=client, dynamic=True)
    got_text, got = run()
    assert got_text == text
    assert (expected.exp() * (expected - got)).sum(-1).mean() < 3e-4
    assert_all_outsourced(pipeline.model, client)
    assert client.stats().round_trips == 7 * (4 * pipeline.model.config.n_layer + 1)


def test_sentence_transformers():
    from sentence_transformers import SentenceTransformer

    model, client = SentenceTransformer("sentence-transformers/all-MiniLM-L6-v2"), mc.Client()
    expected = model.encode(TEXTS, convert_to_tensor=True)
    assert_near(mc.compile(model, client=client).encode(TEXTS, convert_to_tensor=True), expected, 5e-3)
    assert_all_outsourced(model, client)


@slow
def test_bert():
    name, client = "google-bert/bert-base-uncased", mc.Client()
    model, inputs = transformers.AutoModelForMaskedLM.from_pretrained(name), tokenized(name)
    with torch.no_grad():
        expected = model(**inputs).logits
        got = torch.compile(model, backend="mosaic", options={"client": client})(**inputs).logits
    assert_near(got, expected, 5e-3)
    assert_all_outsourced(model, client)


@slow
def test_t5_generates_with_its_encoder_outsourced():
    name, client = "google-t5/t5-small", mc.Client()
    model, inputs = transformers.AutoModelForSeq2SeqLM.from_pretrained(name), tokenized(name)
    expected = model.generate(**inputs, max_new_tokens=6)
    assert torch.equal(mc.compile(model, client=client).generate(**inputs, max_new_tokens=6), expected)
    assert_all_outsourced(model, client)


@slow
def test_vit():
    model, client = transformers.AutoModel.from_pretrained("google/vit-base-patch16-224"), mc.Client()
    image = torch.nn.functional.interpolate(torch.randn(1, 3, 8, 8), size=224, mode="bicubic")
    with torch.no_grad():
        expected = model(image).last_hidden_state
        with pytest.warns(mc.MosaicWarning, match="convolution"):
            assert_near(mc.compile(model, client=client)(image).last_hidden_state, expected, 1e-2)
    assert_all_outsourced(model, client, convolutions=1)


@slow
def test_whisper():
    name, client = "openai/whisper-tiny", mc.Client()
    model = transformers.WhisperForConditionalGeneration.from_pretrained(name)
    tone = torch.sin(torch.arange(32000) * 0.1).numpy()
    audio = transformers.AutoFeatureExtractor.from_pretrained(name)(
        tone, sampling_rate=16000, return_tensors="pt"
    )
    start = torch.tensor([[50258, 50259, 50359, 50363]])

    def run():
        with torch.no_grad():
            return model.generate(**audio, language="en", max_new_tokens=3), model(
                **audio, decoder_input_ids=start
            ).logits

    tokens, logits = run()
    mc.compile(model, client=client)
    with pytest.warns(mc.MosaicWarning, match="convolution"):
        got_tokens, got_logits = run()
    assert torch.equal(got_tokens, tokens)
    assert_near(got_logits, logits, 1e-2)
    assert_all_outsourced(model, client, convolutions=2)
