"""The ONNX graphs, the ONNX Runtime worker, and exports on servers."""

import contextlib
import shutil

import onnx
import pytest
import torch
from export.kit import SMALL, Custom, load, manifest, mlp, python
from hypothesis import given
from hypothesis import strategies as st
from onnx.reference import ReferenceEvaluator
from remote.rig import Embedded, Process, upload
from support import PRESETS, Recorder, Tamperer, assert_near, outsource, small_client
from torch import nn

import mosaic_compile as mc
from mosaic_compile.export import onnx_worker
from mosaic_compile.export.onnx_graph import StoredMatrix, stored_product
from mosaic_compile.export.onnx_worker import OnnxWorker, runtime
from mosaic_compile.export.untrusted import read_matrices
from mosaic_compile.kernels.layout import PRIMES, Layout
from mosaic_compile.kernels.reference import Kernels

PLAIN = Kernels()


def operands(layout, rows, columns):
    """Random limbs, but for a row of the highest values and one of the lowest."""
    limbs = PLAIN.to_limbs(layout, torch.randint(-(2**31), 2**31, (rows, columns)).int())
    for limb, modulus in zip(limbs, PRIMES if layout is Layout.RESIDUES else [256] * 4, strict=True):
        limb[0], limb[1:2] = (modulus - 1) // 2, -(modulus // 2)
    return limbs


def run_graph(file, x, optimise=True):
    options = runtime().SessionOptions()
    options.intra_op_num_threads = 1
    if not optimise:
        options.graph_optimization_level = runtime().GraphOptimizationLevel.ORT_DISABLE_ALL
    session = runtime().InferenceSession(file, options, ["CPUExecutionProvider"])
    return torch.from_numpy(session.run(None, {"masked": x.numpy()})[0])


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("columns", [37, 33000])
def test_the_graphs_are_standard_and_exact(tmp_path, preset, columns):
    model = Custom(lambda m, x: m.a(x) * m.b(x), a=nn.Linear(columns, 5), b=nn.Linear(columns, 5))
    mc.export(model, torch.randn(2, columns), tmp_path, preset=preset, rank=8, allow_insecure=True)
    folder = tmp_path / "untrusted"
    matrices, ((name, parts),) = read_matrices(folder), manifest(folder)["graphs"].items()
    onnx.checker.check_model(folder / name, full_check=True)
    graph = onnx.load(folder / name)
    assert {node.domain for node in graph.graph.node} == {""} and not graph.functions
    layout, weights = matrices[parts[0]][0], torch.cat([matrices[part][1] for part in parts], 1)
    assert len(parts) == 3 and (columns < 100 or (folder / name).stat().st_size < weights.numel() / 50)
    for tokens in 1, 5:
        expected = PLAIN.limb_product(layout, x := operands(layout, tokens, columns), weights)
        assert torch.equal(run_graph(folder / name, x), expected)
    assert torch.equal(
        torch.from_numpy(ReferenceEvaluator(graph).run(None, {"masked": x.numpy()})[0]), expected
    )


@pytest.fixture(scope="module")
def worker():
    return OnnxWorker()


def assert_exact(worker, layout, tokens, rows, columns):
    x, w = operands(layout, tokens, columns), operands(layout, rows, columns)
    assert torch.equal(worker.gemm(upload(worker, "w", w, layout), x), PLAIN.limb_product(layout, x, w))


@given(st.sampled_from(Layout), st.integers(1, 20), st.integers(1, 70), st.integers(1, 300))
def test_the_worker_is_exact(worker, layout, tokens, rows, columns):
    assert_exact(worker, layout, tokens, rows, columns)


@pytest.mark.parametrize("layout", Layout)
@pytest.mark.parametrize("rows, columns", [(3, 32768), (3, 32769), (3, 140000), (300, 4100)])
def test_the_worker_is_exact_on_wide_and_tall_matrices(worker, layout, rows, columns):
    assert_exact(worker, layout, 2, rows, columns)


def test_an_inexact_engine_is_refused(monkeypatch):
    session = onnx_worker._session
    monkeypatch.setattr(onnx_worker, "_session", lambda layout, *rest: session(Layout.DIGITS, *rest))
    with pytest.raises(mc.MosaicError, match="ONNX Runtime is not exact"):
        OnnxWorker()


def test_a_worker_imports_no_secret_and_sends_no_telemetry(small):
    script = """
import os, sys
class Watch:
    def find_spec(self, name, *_):
        assert name != "onnxruntime" or os.environ["ORT_DISABLE_TELEMETRY"] == "1"
del os.environ["ORT_DISABLE_TELEMETRY"]
sys.meta_path.insert(0, Watch())
from mosaic_compile.export import onnx_worker, untrusted
onnx_worker.OnnxWorker(), untrusted.read_matrices(sys.argv[1])
print(*sys.modules)
"""
    result = python(script, small.path / "untrusted")
    assert "onnxruntime" in result.stdout, result.stderr
    assert "mosaic_compile.protocol" not in result.stdout and "runtime.client" not in result.stdout


@pytest.mark.parametrize("engine", ["torch", "onnxruntime"])
def test_a_server_preloads_exports_of_both_presets(tmp_path, engine):
    model, x = mlp(), torch.randn(3, 5, 24)
    for preset in PRESETS:
        mc.export(model, x, tmp_path / preset, preset=preset, **SMALL)
        (tmp_path / preset / "untrusted").rename(tmp_path / f"served-{preset}")
    flags = [f"--load={tmp_path}/served-{preset}" for preset in PRESETS]
    with contextlib.closing(Process(f"--engine={engine}", *flags)) as server:
        for preset in PRESETS:
            for _ in range(2):  # The first client's leaving takes nothing from the second.
                loaded = load(tmp_path / preset, server.url)
                assert_near(loaded(x), model(x))
                stats = loaded.stats()
                assert (stats.bytes_uploaded, stats.weights_uploaded, stats.checks_passed) == (0, 0, 2)
            compiled, client = outsource(model, small_client(server.url, preset))
            assert_near(compiled(x), model(x))
            assert client.stats().weights_uploaded == 2


def test_a_server_that_lacks_the_export_gets_it_from_the_sibling(small):
    with contextlib.closing(Embedded()) as server:
        loaded = load(small.path, server.url)
        assert_near(loaded(small.x), small.model(small.x))
        size = sum(limbs.numel() for _, limbs in read_matrices(small.path / "untrusted").values())
        assert (loaded.stats().bytes_uploaded, loaded.stats().weights_uploaded) == (size, 2)
        shutil.rmtree(small.path / "untrusted")
        with pytest.raises(mc.WorkerError, match=r"does not hold export.*--load"):
            load(small.path, server.url)


def test_workers_share_by_layer_and_take_over(small):
    first, second = Tamperer(), Recorder()
    loaded = load(small.path, first, second)
    assert_near(loaded(small.x), small.model(small.x))
    assert [limbs.shape[2] for limbs in second.inputs] == [40] and first.bytes_held and not second.uploads
    first.change = lambda reply: reply.flip(2)
    with pytest.raises(mc.IntegrityError):
        loaded(small.x)
    assert_near(loaded(small.x), small.model(small.x))
    assert second.uploads


@pytest.mark.slow
def test_a_graph_with_more_than_2_gb_of_weights(tmp_path):
    """The file is sparse: all zeros, but for the last row of each limb."""
    rows, columns, layout = 34000, 16384, Layout.RESIDUES
    last, x = operands(layout, 3, columns)[:, 2:], operands(layout, 3, columns)
    with (tmp_path / "matrix").open("wb") as file:
        for limb in range(4):
            file.seek(((limb + 1) * rows - 1) * columns)
            file.write(last[limb].numpy().tobytes())
        assert file.tell() > 2**31
    (tmp_path / "graph.onnx").write_bytes(stored_product(layout, columns, [StoredMatrix("matrix", 0, rows)]))
    reply = run_graph(tmp_path / "graph.onnx", x, optimise=False)
    assert torch.equal(reply[:, :, -1:], PLAIN.limb_product(layout, x, last)) and not reply[:, :, :-1].any()
