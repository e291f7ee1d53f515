"""The six nodes, the partition and the verifier."""

import operator

import pytest
import torch
import torch._inductor.metrics
from support import PRESETS, assert_near, bind, outsource, small_client
from torch import nn

import mosaic_compile as mc
from mosaic_compile.passes import ops, pipeline
from mosaic_compile.passes.partition import Role, partition, subgraphs
from mosaic_compile.passes.verify import verify

SIX = [ops.ROTATE, ops.QUANTIZE, ops.MASK, ops.REMOTE_GEMM, ops.UNMASK, ops.DEQUANT]


class Gated(nn.Module):
    def __init__(self):
        super().__init__()
        self.gate, self.up, self.down = nn.Linear(16, 24), nn.Linear(16, 24), nn.Linear(24, 16)

    def forward(self, x):
        return x + self.down(self.gate(x).relu_() * self.up(x))


@pytest.fixture
def graph():
    return mc.explain(Gated(), torch.randn(3, 16)).graphs[0]


def first(graph, target):
    return graph.graph.find_nodes(op="call_function", target=target)[0]


def test_each_round_trip_is_six_nodes_and_no_linear_remains(graph):
    targets = [node.target for node in graph.graph.nodes]
    assert [target for target in targets if target in SIX] == SIX * 2
    assert torch._C._nn.linear not in targets


def test_the_partition_isolates_remote_gemm(graph):
    parts = list(subgraphs(verify(partition(graph))))
    assert [role for *_, role in parts] == [
        Role.MODEL,
        *[Role.ENCODE, Role.UNTRUSTED, Role.DECODE, Role.MODEL] * 2,
    ]
    for _, subgraph, role in parts:
        if role is Role.UNTRUSTED:
            assert [node.target for node in subgraph.graph.nodes if node.op == "call_function"] == [
                ops.REMOTE_GEMM
            ]


def send(pick):
    return lambda graph: first(graph, ops.REMOTE_GEMM).update_arg(0, pick(graph))


def secret_of_mask(graph):
    return next(user for user in first(graph, ops.MASK).users if user.args[1] == 1)


def send_altered(graph):
    product = first(graph, ops.REMOTE_GEMM)
    with graph.graph.inserting_before(product):
        product.update_arg(
            0, graph.graph.call_function(operator.sub, (product.args[0], secret_of_mask(graph)))
        )


BREACHES = {
    "the input": send(lambda graph: first(graph, ops.ROTATE).args[0]),
    "a weight": send(lambda graph: next(iter(graph.graph.nodes))),
    "the quantised input": send(lambda graph: first(graph, ops.MASK).args[0]),
    "the correction": send(secret_of_mask),
    "an altered mask": send_altered,
    "another layer's slot": lambda graph: first(graph, ops.REMOTE_GEMM).update_arg(1, 1),
    "a secret as a size": lambda graph: first(graph, ops.REMOTE_GEMM).update_arg(2, secret_of_mask(graph)),
    "an unchecked reply": lambda graph: first(graph, ops.DEQUANT).update_arg(
        0, first(graph, ops.REMOTE_GEMM)
    ),
    "a reply as output": lambda graph: graph.graph.output_node().update_arg(
        0, (first(graph, ops.REMOTE_GEMM),)
    ),
    "a reply as correction": lambda graph: first(graph, ops.UNMASK).update_arg(
        2, first(graph, ops.REMOTE_GEMM)
    ),
    "a check of something else": lambda graph: first(graph, ops.UNMASK).update_arg(1, secret_of_mask(graph)),
}


@pytest.mark.parametrize("name", BREACHES)
def test_the_verifier_refuses(graph, name):
    BREACHES[name](graph)
    with pytest.raises(mc.MosaicError, match="breaks the trust boundary"):
        verify(partition(graph))


def test_the_verifier_does_not_trust_the_roles(graph):
    for wrong in (Role.MODEL, Role.UNTRUSTED):
        split = partition(graph)
        for _, subgraph, _ in subgraphs(split):
            subgraph.meta["role"] = wrong
        with pytest.raises(mc.MosaicError, match="untrusted subgraph"):
            verify(split)


def test_the_verifier_runs_on_every_compile(monkeypatch):
    rewritten = pipeline.rewritten

    def faulty(*arguments):
        module = rewritten(*arguments)
        BREACHES["the input"](module)
        return module

    monkeypatch.setattr(pipeline, "rewritten", faulty)
    compiled, client = outsource(Gated())
    with pytest.raises(mc.MosaicError, match="breaks the trust boundary"):
        compiled(torch.randn(3, 16))
    assert client.stats().bytes_uploaded == 0


def test_opcheck(fixed_keys, monkeypatch):
    w, x = torch.randn(12, 16), torch.randn(3, 16)
    layer = bind(small_client(mask_memory=0), w)
    take = layer.supply.take
    monkeypatch.setattr(
        layer.supply, "take", lambda count: fixed_keys() or take(count)
    )  # opcheck compares runs.

    def checked(op, *arguments):
        assert set(torch.library.opcheck(op, arguments).values()) == {"SUCCESS"}
        return op(*arguments)

    with ops.bound([layer]):
        integers, steps = checked(ops.QUANTIZE, checked(ops.ROTATE, x, 0), 0)
        masked, correction = checked(ops.MASK, integers, 0, 12)
        values = checked(ops.UNMASK, checked(ops.REMOTE_GEMM, masked, 0, 12 + 64), masked, correction, 0)
        assert_near(checked(ops.DEQUANT, values, steps, w[:, 0], 0, x.dtype), x @ w.T + w[:, 0])


def test_a_graph_cannot_run_without_its_client():
    with pytest.raises(mc.MosaicError, match="cannot run by itself"):
        ops.rotate(torch.randn(1, 4), 0)


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("workers", [1, 3])
def test_fused_and_unfused_agree_to_the_bit(fixed_keys, preset, workers):
    model, x, results = Gated(), torch.randn(5, 16), []
    for fuse in (True, False):
        fixed_keys()
        compiled, _ = outsource(model, small_client(["cpu"] * workers, preset), fuse=fuse)
        results.append(compiled(x))
        assert compiled(x[:0]).shape == (0, 16)
    assert torch.equal(*results)
    assert_near(results[0], model(x))


def test_the_trusted_backend_sees_the_model_and_nothing_of_the_protocol():
    seen = []

    def backend(module, inputs):
        seen.extend(str(node.target) for node in module.graph.nodes)
        return module.forward

    model, x = Gated(), torch.randn(3, 16)
    assert_near(outsource(model, trusted_backend=backend)[0](x), model(x))
    assert any("relu" in target for target in seen)
    assert not any("mosaic" in target or "_nn.linear" in target for target in seen)


def test_inductor_compiles_the_trusted_subgraphs():
    model, before = Gated(), torch._inductor.metrics.generated_kernel_count
    compiled, client = outsource(model, trusted_backend="inductor", dynamic=True)
    with torch.no_grad(), torch.compiler.config.patch(force_disable_caches=True):
        x = torch.randn(3, 16)
        assert_near(compiled(x), model(x))
    assert torch._inductor.metrics.generated_kernel_count > before
    assert client.stats().round_trips == 2
