"""`mc.evaluate`: will this language model survive the protocol?"""

import importlib.metadata
import os
from typing import Any

import torch
from torch import Tensor, nn
from torch._dynamo.eval_frame import OptimizedModule

from mosaic_compile.capture.names import matrix_names
from mosaic_compile.capture.options import read_options
from mosaic_compile.errors import UsageError
from mosaic_compile.eval.baselines import library
from mosaic_compile.eval.measure import Reference
from mosaic_compile.eval.report import Report
from mosaic_compile.eval.study import Study
from mosaic_compile.eval.text import MIN_TOKENS, first_tokens, read_text, remarks, sliding_windows
from mosaic_compile.eval.twin import Twin
from mosaic_compile.protocol.parameters import require_flag, require_number
from mosaic_compile.runtime.client import Client
from mosaic_compile.runtime.progress import progress

_WINDOW, _MAX_TOKENS = 1024, 1 << 26


def evaluate(
    model: nn.Module,
    tokenizer: Any,
    text: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    tokens: int = 4096,
    window: int | None = None,
    stride: int | None = None,
    simulate: bool = False,
    runs: int = 3,
    sweep: bool = True,
    sweep_windows: int = 1,
    baselines: bool = True,
    **options: Any,
) -> Report:
    """Compare a Hugging Face causal model under the protocol with the same model unmodified.

    Args:
        model: It is left as it was. If it is compiled, that is ignored: `options` give the settings.
        tokenizer: The model's tokenizer.
        text: The text itself, or a `pathlib.Path` to a file.
        encoding: The file's encoding, if it is no form of Unicode.
        tokens: How many tokens to use from the start of the text.
        window: The tokens that the model reads at once: 1,024, or fewer if it has fewer positions.
        stride: How far the window moves. The default is three quarters of it.
        simulate: Simulate the chosen settings too, so that no worker is contacted.
        runs: The simulated runs behind each band of the residual stream.
        sweep: Whether to simulate both presets at five noise levels, with and without the rotation.
        sweep_windows: How many windows the sweep uses.
        baselines: Whether to measure BF16, LLM.int8() and NF4.
        options: Those of `mc.compile`, such as `client`, `workers`, `preset` and `exclude`.
    """
    for name, flag in {"simulate": simulate, "sweep": sweep, "baselines": baselines}.items():
        require_flag(name, flag)
    require_number("tokens", tokens, MIN_TOKENS, _MAX_TOKENS)
    require_number("runs", runs, 1, 100)
    require_number("sweep_windows", sweep_windows, 1, _MAX_TOKENS)
    if simulate and options.get("workers") is not None:
        raise UsageError("A simulation contacts no worker. Leave out either the workers or simulate.")
    model = _causal_model(model)
    window, stride = _window_and_stride(model, window, stride)
    text_name, text = _read(text, encoding)
    ids, whole = _encode(model, tokenizer, text_name, text, tokens)
    client, settings = read_options(options, lambda given: Client(**given))
    settings.require_matches(matrix_names(model))
    if baselines:
        library()

    windows = sliding_windows(len(ids), window, stride)
    with torch.no_grad():
        with progress("Unmodified model", len(windows)) as advance:
            reference = Reference(Twin(model), ids, windows, advance)
        study = Study(model, reference, client._parameters, settings, sweep_windows if sweep else 0)
        try:
            if not simulate:
                study.run_real(client)
        finally:
            if client is not options.get("client"):
                client.refresh()  # Dynamo's cache keeps the client alive, but need not keep its weights.
        study.run_simulations(simulate, runs)
        if baselines:
            study.run_baselines()

    packages = ["mosaic-compile", "torch", "transformers", *["bitsandbytes"] * baselines]
    return Report(
        model=getattr(model, "name_or_path", "") or type(model).__name__,
        dtype=study.dtype,
        text=text_name,
        tokens=len(ids),
        whole_text=whole,
        window=windows[0].stop,
        stride=stride,
        results=study.results,
        layers=study.layers,
        depth=study.depth,
        sweep=study.sweep,
        sweep_tokens=study.sweep_tokens,
        local_layers=study.local_layers,
        notes=study.notes + remarks(text),
        versions={name: importlib.metadata.version(name) for name in packages},
    )


def _causal_model(model: Any) -> nn.Module:
    model = model._orig_mod if isinstance(model, OptimizedModule) else model
    if (
        not isinstance(model, nn.Module)
        or not getattr(model, "can_generate", bool)()
        or getattr(model.config, "is_encoder_decoder", False)
    ):
        raise UsageError(
            f"evaluate needs a causal language model, not {type(model).__name__}. "
            "Load one with transformers.AutoModelForCausalLM."
        )
    if any(parameter.is_meta for parameter in model.parameters()):
        raise UsageError("Some of the model's weights are on the meta device. Load them all.")
    return model


def _window_and_stride(model: Any, window: int | None, stride: int | None) -> tuple[int, int]:
    positions = getattr(model.config.get_text_config(), "max_position_embeddings", None) or 0
    positions = positions if positions > 0 else _MAX_TOKENS
    window = min(_WINDOW, positions) if window is None else window
    require_number("window, which the model's positions limit,", window, 4, positions)
    stride = window * 3 // 4 if stride is None else stride
    require_number("stride, which must be below the window,", stride, 1, window - 1)
    return window, stride


def _read(text: str | os.PathLike[str], encoding: str | None) -> tuple[str, str]:
    """The text's name, and the text."""
    if isinstance(text, os.PathLike):
        return os.path.basename(text), read_text(text, encoding)
    if not isinstance(text, str):
        raise UsageError("Call evaluate(model, tokenizer, text), where text is a str or a pathlib.Path.")
    if os.path.isfile(text):
        raise UsageError(f"A str is taken as the text itself. To read that file, pass Path({text!r}).")
    if encoding is not None:
        raise UsageError("encoding applies to a file. Pass a pathlib.Path, or leave the encoding out.")
    return "the given text", text


def _encode(model: Any, tokenizer: Any, name: str, text: str, tokens: int) -> tuple[Tensor, bool]:
    """The first tokens, and whether they are the whole text."""
    if not callable(tokenizer):
        raise UsageError("The second argument must be a tokenizer. Load one with transformers.AutoTokenizer.")
    ids, whole = first_tokens(tokenizer, text, tokens)
    if not ids and text.strip():
        raise UsageError(f"The tokenizer finds no tokens in {name}. Check that the model has its tokenizer.")
    if len(ids) < MIN_TOKENS:
        raise UsageError(
            f"There is too little text: {name} has {len(ids)} tokens, and {MIN_TOKENS} is the least. "
            "A few thousand give steady figures."
        )
    embedding = model.get_input_embeddings().weight
    if max(ids) >= len(embedding):
        raise UsageError(
            f"The tokenizer gives the token {max(ids):,}, but the model knows only {len(embedding):,}. "
            "Use the model's own tokenizer."
        )
    return torch.tensor(ids, device=embedding.device), whole
