"""Opens the fused attention ops of `torch.nn`, which hide their linear layers."""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.fx import GraphModule, Node
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils._pytree import tree_leaves

from mosaic_compile.passes.nodes import op_name, value


def _attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    embed_dim: int,
    num_heads: int,
    qkv_weight: Tensor,
    qkv_bias: Tensor,
    proj_weight: Tensor,
    proj_bias: Tensor,
    mask: Tensor | None = None,
    need_weights: bool = True,
    average_attn_weights: bool = True,
    mask_type: int | None = None,
) -> tuple[Tensor, Tensor | None]:
    if query is key is value:
        projected = F.linear(query, qkv_weight, qkv_bias).chunk(3, -1)
    else:
        projected = tuple(map(F.linear, (query, key, value), qkv_weight.chunk(3), qkv_bias.chunk(3)))
    q, k, v = (part.unflatten(-1, (num_heads, -1)).transpose(1, 2) for part in projected)
    scores = q @ k.transpose(-1, -2) * (embed_dim // num_heads) ** -0.5
    if mask is not None:  # The fused op hides every position at which the mask is not zero.
        hidden = mask.bool()[:, None, None, :] if mask_type == 1 else mask.bool()
        scores = scores.masked_fill(hidden, float("-inf"))
    weights = scores.softmax(-1)
    out = F.linear((weights @ v).transpose(1, 2).flatten(2), proj_weight, proj_bias)
    if not need_weights:
        return out, None
    return out, weights.mean(1) if average_attn_weights else weights


def _encoder_layer(src: Tensor, embed_dim: int, num_heads: int, *rest: Any) -> Tensor:
    projections, (use_gelu, norm_first, eps), first_norm, second_norm = (
        rest[:4],
        rest[4:7],
        rest[7:9],
        rest[9:11],
    )
    up, down, (mask, mask_type) = rest[11:13], rest[13:15], (*rest[15:], None, None)[:2]

    def attend(x: Tensor) -> Tensor:
        return _attention(x, x, x, embed_dim, num_heads, *projections, mask, False, False, mask_type)[0]  # type: ignore[call-arg]

    def feed_forward(x: Tensor) -> Tensor:
        return F.linear((F.gelu if use_gelu else F.relu)(F.linear(x, *up)), *down)

    for step, (weight, bias) in ((attend, first_norm), (feed_forward, second_norm)):
        if norm_first:
            src = src + step(F.layer_norm(src, (embed_dim,), weight, bias, eps))
        else:
            src = F.layer_norm(src + step(src), (embed_dim,), weight, bias, eps)
    return src


_EXPANSIONS: dict[str, Callable[..., Any]] = {
    "multi_head_attention_forward": F.multi_head_attention_forward,
    "_native_multi_head_attention": _attention,
    "_transformer_encoder_layer_fwd": _encoder_layer,
}


def expand_fused(module: GraphModule) -> GraphModule:
    """Nested tensors cannot be traced. Their nodes stay whole, and are reported as local."""
    for node in list(module.graph.nodes):
        nested = any(getattr(value(operand), "is_nested", False) for operand in node.all_input_nodes)
        if op_name(node) in _EXPANSIONS and not nested:
            _expand(module, node, _EXPANSIONS[op_name(node)])
    return module


def _expand(module: GraphModule, node: Node, expansion: Callable[..., Any]) -> None:
    operands = node.all_input_nodes

    def call(*values: Any) -> Any:
        args, kwargs = torch.fx.map_arg(
            (node.args, node.kwargs), dict(zip(operands, values, strict=True)).get
        )
        return expansion(*args, **kwargs)

    fakes, result = [value(operand) for operand in operands], tree_leaves(value(node))[0]
    # The node may sit inside a grad or autocast region of the graph, which is not in force now.
    autocast = (
        torch.autocast(result.device.type, result.dtype)
        if result.dtype != fakes[0].dtype
        else torch.no_grad()
    )
    with torch._guards.detect_fake_mode(fakes), autocast, torch.set_grad_enabled(result.requires_grad):  # type: ignore[union-attr]
        traced = make_fx(call, pre_dispatch=True, tracing_mode="symbolic")(*fakes)
    graph, before = module.graph, node.prev
    with graph.inserting_before(node):
        placeholders = traced.graph.find_nodes(op="placeholder")
        outputs: Any = graph.graph_copy(traced.graph, dict(zip(placeholders, operands, strict=True)))
    while (before := before.next) is not node:
        before.meta["mosaic_requires_grad"] = result.requires_grad
    if isinstance(outputs, Node):
        node.replace_all_uses_with(outputs)
    else:
        for user in list(node.users):
            _replace(user, outputs[user.args[1]])
            graph.erase_node(user)
    graph.erase_node(node)


def _replace(old: Node, new: Node | None) -> None:
    for user in list(old.users):
        user.args, user.kwargs = torch.fx.map_arg((user.args, user.kwargs), lambda n: new if n is old else n)
