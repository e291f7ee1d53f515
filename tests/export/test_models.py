"""GPT-2, a BERT classifier and Llama, from Python and from the command line."""

import contextlib
import io
import re
import shutil
import types
import zipfile

import pytest
import torch
import transformers
from export.kit import SMALL, contents, holds, load, manifest, python, round_trip
from remote.rig import Process
from support import assert_near
from tiny_models import SIZES, causal_model
from uniformity import assert_uniform

import mosaic_compile as mc
from mosaic_compile.cli.main import main
from mosaic_compile.export.untrusted import read_matrices
from mosaic_compile.runtime.coverage import linear_weights

pytestmark = pytest.mark.usefixtures("same_noise")
FLAGS = ["--rank", "64", "--allow-insecure"]


def gpt2():
    sizes = {"n_layer": 2, "n_embd": 32, "n_head": 4, "n_positions": 24, "vocab_size": 96}
    config = transformers.GPT2Config(**sizes, initializer_range=0.3, bos_token_id=None, eos_token_id=None)
    return transformers.GPT2LMHeadModel(config).eval()


def bert():
    config = transformers.BertConfig(
        **SIZES, num_hidden_layers=2, vocab_size=96, num_labels=24, initializer_range=0.3
    )
    return transformers.BertForSequenceClassification(config).eval()


def save_with_tokenizer(model, folder):
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *(f"w{index}" for index in range(91))]
    tokenizer = transformers.BertTokenizer(vocab={word: index for index, word in enumerate(words)})
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return tokenizer


@pytest.fixture(scope="module")
def exports(tmp_path_factory):
    """Each model is exported once, when a test first asks. The checkpoints are then deleted."""
    made = {}

    def get(name):
        if name not in made:
            torch.manual_seed(0)
            model = {"gpt2": gpt2, "bert": bert, "llama": causal_model}[name]()
            path, tokenizer = tmp_path_factory.mktemp(name) / "out", None
            if name == "llama":
                mc.export(model, (torch.tensor([[5, 6]]),), path, preset="paper", **SMALL)
            else:
                tokenizer = save_with_tokenizer(model, checkpoint := path.with_name("checkpoint"))
                assert main(["export", str(checkpoint), str(path), *FLAGS]) == 0
                shutil.rmtree(checkpoint)
            made[name] = types.SimpleNamespace(model=model, path=path, tokenizer=tokenizer)
        return made[name]

    return get


@pytest.mark.parametrize("name", ["gpt2", "llama"])
def test_a_language_model_takes_any_batch_and_length(exports, name):
    model, loaded = exports(name).model, load(exports(name).path)
    for shape in (1, 1), (1, 7), (3, 1), (4, 24):
        ids = torch.randint(96, shape)
        assert_near(loaded(ids).logits, model(ids).logits, 1e-2)
    stats = loaded.stats()
    assert stats.parameters_outsourced == sum(weight.numel() for weight in linear_weights(model).values())
    assert (stats.local_layers, stats.bytes_uploaded, stats.round_trips) == ({}, 0, 4 * 9)


@pytest.mark.parametrize("name", ["gpt2", "llama"])
def test_generation_matches_and_uses_the_cache(exports, name):
    model, loaded = exports(name).model, load(exports(name).path)
    ids, mask = torch.randint(1, 96, (2, 5)), torch.tensor([[1] * 5, [0, 0, 1, 1, 1]])
    out = loaded.generate(ids, mask, max_new_tokens=6)
    assert out.shape == (2, 11) and torch.equal(out[:, :5], ids)
    for row, start in (0, 0), (1, 2):  # The noise may break a near tie either way.
        logits = model(out[row : row + 1, start:-1]).logits[0, -6:]
        assert (logits.amax(1) - logits[range(6), out[row, 5:]]).max() < 0.05
    sent = loaded.stats().bytes_sent
    loaded(ids[:, :1])
    assert sent <= (5 + 5) * (loaded.stats().bytes_sent - sent)


def test_the_cache_can_be_driven_by_hand(exports):
    model, loaded, ids = exports("gpt2").model, load(exports("gpt2").path), torch.randint(96, (2, 9))
    first = loaded(ids[:, :4])
    assert_near(loaded(ids[:, 4:], cache=first.cache).logits, model(ids).logits[:, 4:], 1e-2)
    for call, message in (
        (lambda: loaded(ids[:1], cache=first.cache), "do not fit"),
        (lambda: loaded(ids, cache=first.cache[:1]), "nested"),
        (lambda: loaded(ids, cache=[]), "earlier call"),
        (lambda: loaded(ids, torch.ones(2, 9), cache=first.cache), r"\[2, 13\]"),
        (lambda: loaded(ids.float()), "integers"),
        (lambda: loaded(ids[:, :0]), "at least one token"),
        (lambda: loaded.generate(ids, max_new_tokens=17), "24 positions"),
    ):
        with pytest.raises(mc.MosaicError, match=message):
            call()


def test_a_sliding_window_and_a_stop_token(tmp_path):
    model, ids = (
        causal_model("Mistral", num_hidden_layers=1, sliding_window=3),
        torch.tensor([[7, 8, 9, 10, 11]]),
    )
    stop = model.generation_config.eos_token_id = model(ids).logits[0, -1].argmax().item()
    loaded = round_trip(model, None, tmp_path)
    assert_near(loaded(ids[:, 4:], cache=loaded(ids[:, :4]).cache).logits, model(ids).logits[:, 4:], 1e-2)
    assert loaded.generate(ids, max_new_tokens=5).tolist() == [[7, 8, 9, 10, 11, stop]]


def test_a_graph_that_is_wrong_with_a_cache_is_refused(tmp_path):
    model = causal_model(num_hidden_layers=1)
    model.lm_head.register_forward_hook(lambda _, __, y: y if y.shape[0] == 1 else -y)
    with pytest.raises(mc.MosaicError, match=r"does not match the model.*use_cache=False"):
        mc.export(model, None, tmp_path, **SMALL)


def test_a_classifier_takes_what_its_tokenizer_gives(exports):
    export = exports("bert")
    loaded = load(export.path)
    for texts in ["w1"], ["w2 w3 w4 w5 w6 w7 w8", "w9", "w10 w11"]:
        inputs = export.tokenizer(texts, padding=True, return_tensors="pt")
        assert_near(loaded(**inputs).logits, export.model(**inputs).logits, 1e-2)
    with pytest.raises(mc.MosaicError, match=r"input_ids.shape\[1\] <= 512"):
        loaded(**export.tokenizer("w1 " * 600, return_tensors="pt"))


@pytest.mark.parametrize("name", ["gpt2", "bert", "llama"])
def test_the_untrusted_half_is_uniform_and_nameless(exports, name):
    model, folder = exports(name).model, exports(name).path / "untrusted"
    matrices = read_matrices(folder)
    (layout,) = {layout for layout, _ in matrices.values()}
    assert_uniform(torch.cat([limbs.reshape(4, -1, 16) for _, limbs in matrices.values()], 1), layout)
    words = {word for name, _ in model.named_parameters() for word in name.split(".") if len(word) > 5}
    words |= {"weight", "bias", model.config.model_type, str(folder.parent)}
    for file, data in contents(folder).items():
        assert re.fullmatch(r"[0-9a-f]{32}\.safetensors|layer-\d+\.onnx|manifest\.json", str(file))
        text = data[:4096] if file.suffix == ".safetensors" else data  # The rest is uniform.
        assert not [word for word in words if word.encode() in text]


@pytest.mark.parametrize("name", ["gpt2", "bert", "llama"])
def test_no_outsourced_weight_is_kept_but_a_tied_embedding(exports, name):
    model, path = exports(name).model, exports(name).path
    kept = [name for name, weight in linear_weights(model).items() if holds(path, weight)]
    assert kept == (["lm_head.weight"] if name == "gpt2" else [])


@pytest.mark.parametrize("name", ["gpt2", "bert", "llama"])
def test_the_program_holds_no_trace_of_its_origin(exports, name):
    archive = zipfile.ZipFile(io.BytesIO((exports(name).path / "trusted/program.pt2").read_bytes()))
    assert not archive.read("archive/data/sample_inputs/model.pt")
    text = archive.read("archive/models/model.json").decode()
    assert not re.search(r"stack_trace|nn_module_stack|transformers|mosaic_compile|\.py\b|/\w+/", text)
    targets = set(re.findall(r'"target": "([^"]+)"', text))
    others = {target for target in targets if not target.startswith(("torch.ops.aten.", "_operator."))}
    steps = ("rotate", "quantize", "mask", "remote_gemm", "unmask", "dequant")
    assert others == {f"torch.ops.mosaic.{step}.default" for step in steps}
    assert not targets & {"torch.ops.aten.linear.default", "torch.ops.aten.addmm.default"}


def test_a_fresh_process_needs_neither_transformers_nor_onnx(exports, tmp_path):
    script = """
import sys
sys.modules.update(transformers=None, onnx=None, onnxruntime=None)
import torch, mosaic_compile as mc
torch.save(mc.load(sys.argv[1])(torch.arange(12).view(2, 6)).logits, sys.argv[2])
"""
    result = python(script, exports("llama").path / "trusted", tmp_path / "logits")
    assert result.returncode == 0 and "INSECURE" in result.stderr, result.stderr
    expected = exports("llama").model(torch.arange(12).view(2, 6)).logits
    assert_near(torch.load(tmp_path / "logits"), expected, 1e-2)


def test_generate_with_a_server_and_only_the_trusted_half(exports, capsys, tmp_path):
    path, flags = exports("gpt2").path, ["--prompt", "w1 w2", "--max-new-tokens", "3"]
    shutil.copytree(path / "trusted", tmp_path / "trusted")
    capsys.readouterr()
    assert main(["generate", str(path), *flags]) == 0
    text = capsys.readouterr().out.splitlines()[0]
    with contextlib.closing(Process(f"--load={path / 'untrusted'}")) as server:
        assert main(["generate", str(tmp_path), "--worker", server.url, *flags]) == 0
        out = capsys.readouterr().out
        assert out.splitlines()[0] == text and server.url in out and " 0 B uploaded" in out


@pytest.mark.parametrize("inside", ["", "trusted"])
def test_generate_from_an_export(exports, capsys, inside):
    export = exports("gpt2")
    capsys.readouterr()
    assert main(["generate", str(export.path / inside), "--prompt", "w1 w2", "--max-new-tokens", "3"]) == 0
    expected = export.model.generate(
        export.tokenizer("w1 w2", return_tensors="pt").input_ids, max_new_tokens=3
    )
    out = capsys.readouterr().out
    assert out.splitlines()[0] == export.tokenizer.decode(expected[0], skip_special_tokens=True)
    assert all(text in out for text in ("9 weights", "0 B uploaded", "27 passed", "INSECURE"))


@pytest.mark.parametrize(
    "name, inside, flags, message",
    [
        ("gpt2", "", ["--preset", "paper"], "fixed its preset"),
        ("gpt2", "", ["--dtype", "float16"], "fixed its dtype"),
        ("gpt2", "", ["--sharding", "matrix"], "only by layer"),
        ("gpt2", "", ["--max-new-tokens", "30"], "24 positions"),
        ("gpt2", "untrusted", [], "Give its trusted folder"),
        ("bert", "", [], "no causal language model"),
        ("llama", "", [], "no tokenizer"),
    ],
)
def test_generate_refuses(exports, capsys, name, inside, flags, message):
    assert (
        main(["generate", str(exports(name).path / inside), "--prompt", "w1", "--max-new-tokens=1", *flags])
        == 1
    )
    assert message in capsys.readouterr().err


def test_the_command_checks_before_it_loads_a_model(exports, capsys, tmp_path):
    path, absent = exports("bert").path, str(tmp_path / "absent")
    for arguments, message in (
        ([absent, str(path)], "--overwrite"),
        ([absent, str(tmp_path / "new"), "--rank", "64"], "allow_insecure"),
        ([absent, str(tmp_path / "new")], "Cannot load"),
    ):
        assert main(["export", *arguments]) == 1
        assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_real_gpt2_with_the_default_parameters(tmp_path, capsys):
    name, prompt = "openai-community/gpt2", "The capital of France is"
    assert main(["export", name, str(tmp_path)]) == 0
    assert "2^142.6" in capsys.readouterr().out
    # In FP32 the two best seventh tokens are 0.007 apart, which the noise can reverse.
    assert main(["generate", str(tmp_path), "--prompt", prompt, "--max-new-tokens", "6"]) == 0
    model, tokenizer = (
        transformers.AutoModelForCausalLM.from_pretrained(name),
        transformers.AutoTokenizer.from_pretrained(name),
    )
    expected = model.generate(**tokenizer(prompt, return_tensors="pt"), max_new_tokens=6, do_sample=False)
    assert capsys.readouterr().out.startswith(tokenizer.decode(expected[0]))
    assert_near(mc.load(tmp_path / "trusted")(expected).logits, model(expected).logits, 1e-2)
    assert len(manifest(tmp_path / "trusted")["weights"]) == 49
    for layout, limbs in read_matrices(tmp_path / "untrusted").values():
        assert_uniform(limbs[:, :256], layout)
