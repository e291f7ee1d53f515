"""Time, memory and disk of an export, on Linux. Needs the `grpc`, `hf` and `onnx` extras.

python benchmarks/export.py write {block,gpt2} FOLDER
python benchmarks/export.py load FOLDER
python benchmarks/export.py engines
"""

import argparse
import contextlib
import json
import os
import re
import subprocess
import sys
import time
import timeit
from collections.abc import Iterator
from pathlib import Path

import torch

import mosaic_compile as mc
from mosaic_compile.export.onnx_worker import OnnxWorker
from mosaic_compile.kernels.layout import Layout

LLAMA_70B = Path(__file__).parents[1] / "examples" / "llama-3-70b.json"


def memory(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0])


def write(arguments: argparse.Namespace) -> None:
    import transformers

    if arguments.model == "gpt2":
        model, example = transformers.AutoModelForCausalLM.from_pretrained("openai-community/gpt2"), None
        for parameter in model.parameters():
            parameter.sum()  # The checkpoint is mapped; this makes it resident.
    else:
        config = transformers.AutoConfig.from_pretrained(LLAMA_70B, num_hidden_layers=1, vocab_size=8)
        with torch.device("meta"):
            model = transformers.AutoModel.from_config(config)
        for tensor in (*model.to_empty(device="cpu").parameters(), *model.buffers()):
            tensor.data.view(-1, tensor.shape[-1]).copy_(torch.randn(tensor.shape[-1]) / 100)
        example = {"input_ids": torch.zeros(2, 3, dtype=torch.long), "use_cache": False}
    export, before = mc.export, memory("VmRSS")
    Path("/proc/self/clear_refs").write_text("5")  # Forgets the peak so far.
    began = time.perf_counter()
    stats = export(model, example, arguments.folder, preset=arguments.preset, overwrite=True)
    seconds, extra = time.perf_counter() - began, memory("VmHWM") - before

    trusted, untrusted = arguments.folder / "trusted", arguments.folder / "untrusted"
    largest = max(file.stat().st_size for file in untrusted.iterdir())
    widths = json.loads((trusted / "manifest.json").read_text())["widths"]
    own = stats.client_bytes - sum((trusted / f"{handle}.safetensors").stat().st_size for handle in widths)
    print(f"Export: {seconds:.1f} s, of which masking {stats.setup_seconds:.1f} s")
    print(f"Peak over model: {extra / 1e6:.0f} MB, {extra / largest:.2f}× the largest masked weight")
    print(f"Untrusted folder: {stats.worker_bytes / 1e6:.0f} MB; trusted: {stats.client_bytes / 1e6:.0f} MB")
    print(
        f"Trusted, less public matrices: {own / 1e6:.0f} MB, "
        f"{own / 2 / stats.parameters_outsourced:.3f}× BF16"
    )


@contextlib.contextmanager
def server(folder: Path) -> Iterator[str]:
    command = [sys.executable, "-m", "mosaic_compile", "serve", "--listen=127.0.0.1:0", f"--load={folder}"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process.stdout.readline().strip()
        finally:
            process.terminate()


def load(arguments: argparse.Namespace) -> None:
    trusted, load_export = arguments.folder / "trusted", mc.load
    with server(arguments.folder / "untrusted") as url:
        mc.RemoteWorker(url)
        for file in trusted.iterdir():
            with file.open("rb") as opened:
                os.posix_fadvise(opened.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        before, began = memory("RssAnon"), time.perf_counter()
        model = load_export(trusted, url)
        print(f"Load, with a server, from disk: {time.perf_counter() - began:.1f} s")
        peak = 0
        for _ in range(70):  # Past a refill of the masks.
            model(torch.zeros(1, 1, dtype=torch.long))
            peak = max(peak, memory("RssAnon"))
        bf16, held = 2 * model.stats().parameters_outsourced, peak - before
        print(f"Not evictable: {held / 1e6:.0f} MB, {held / bf16:.3f}× BF16; imports {before / 1e6:.0f} MB")
        print(f"Resident, with mapped files and libraries: {memory('VmRSS') / 1e6:.0f} MB")
    del model
    began = time.perf_counter()
    load_export(trusted)
    print(f"Load, with a worker in this process: {time.perf_counter() - began:.1f} s")


def engines(_: argparse.Namespace) -> None:
    size = 8192
    matrix = torch.randint(-116, 117, (4, size, size), dtype=torch.int8)
    for worker in mc.LocalWorker(), OnnxWorker():
        worker.allocate("matrix", Layout.RESIDUES, size, size)
        worker.write("matrix", 0, matrix)
        worker.stack("stack", ["matrix"], size)
        for tokens in 1, 128:
            names = {"gemm": worker.gemm, "x": matrix[:, :tokens].clone()}
            seconds = min(timeit.repeat("gemm('stack', x)", globals=names, number=1, repeat=3))
            print(f"{worker.name}, {size}×{size}, {tokens} tokens: {seconds * 1e3:.0f} ms")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    commands = parser.add_subparsers(required=True)
    for function in write, load, engines:
        command = commands.add_parser(function.__name__)
        command.set_defaults(run=function)
        if function is write:
            command.add_argument("model", choices=("block", "gpt2"))
            command.add_argument("--preset", choices=("default", "paper"), default="default")
        if function is not engines:
            command.add_argument("folder", type=Path)
    parsed = parser.parse_args()
    parsed.run(parsed)
