"""Draws partitioned graphs: the client's subgraphs on the left, and the workers' on the right."""

from collections.abc import Sequence
from xml.etree.ElementTree import Element, SubElement, tostring

from torch.fx import GraphModule, Node

from mosaic_compile.passes import ops
from mosaic_compile.passes.partition import Role, partition, subgraphs
from mosaic_compile.passes.verify import verify

_TRUSTED, _PROTOCOL, _UNTRUSTED = ("#e6f4ea", "#1e7a3c"), ("#c8e6d0", "#1e7a3c"), ("#fde7d9", "#b4490f")
_LEFT, _RIGHT, _BOX, _HEIGHT, _PITCH, _TOP, _WIDTH = 70, 520, 380, 38, 54, 78, 930
_TITLES = {
    Role.ENCODE: "rotate → quantize → mask",
    Role.UNTRUSTED: "remote_gemm",
    Role.DECODE: "unmask (check) → dequant",
}


def draw(graphs: Sequence[tuple[GraphModule, Sequence[str]]], security: str) -> str:
    """Each graph comes with the name of the layer in each slot."""
    svg = Element(
        "svg", {"xmlns": "http://www.w3.org/2000/svg", "font-family": "sans-serif", "font-size": "13"}
    )
    _add(svg, "rect", width="100%", height="100%", fill="white")
    marker = _add(svg, "marker", id="tip", refX=7, refY=3, markerWidth=8, markerHeight=6, orient="auto")
    _add(marker, "path", d="M0 0L8 3L0 6z", fill="#555")
    _add(svg, "text", security, x=_LEFT, y=22, font_size=11, fill="#555")
    _add(svg, "text", "Trusted client", x=_LEFT, y=56, font_size=17, fill=_TRUSTED[1])
    _add(svg, "text", "Untrusted workers", x=_RIGHT, y=56, font_size=17, fill=_UNTRUSTED[1])
    y = _TOP
    for module, labels in graphs:
        y = _draw_graph(svg, verify(partition(module)), labels, y)
    middle = (_LEFT + _BOX + _RIGHT) // 2
    _add(svg, "path", d=f"M{middle} 40V{y}", stroke="#999", stroke_dasharray="5 5")
    svg.attrib |= {"width": str(_WIDTH), "height": str(y), "viewBox": f"0 0 {_WIDTH} {y}"}
    return tostring(svg, encoding="unicode")


def _draw_graph(svg: Element, split: GraphModule, labels: Sequence[str], y: int) -> int:
    places: dict[Node, tuple[int, int]] = {}
    for call, subgraph, role in subgraphs(split):
        untrusted = role is Role.UNTRUSTED
        x, top = (_RIGHT, y - _PITCH // 2) if untrusted else (_LEFT, y)
        fill, stroke = _UNTRUSTED if untrusted else _PROTOCOL if role in _TITLES else _TRUSTED
        steps = [node for node in subgraph.graph.nodes if node.op.startswith("call")]
        products = [node for node in steps if node.target is ops.REMOTE_GEMM]
        detail = (
            labels[products[0].args[1]] if products else "" if role in _TITLES else f"{len(steps)} operations"
        )
        box = _add(svg, "g", class_="untrusted" if untrusted else "trusted")
        _add(box, "title", detail)
        _add(box, "rect", x=x, y=top, width=_BOX, height=_HEIGHT, rx=6, fill=fill, stroke=stroke)
        _add(box, "text", _TITLES.get(role, "model"), x=x + 12, y=top + (16 if detail else 24))
        _add(
            box, "text", detail if len(detail) < 62 else f"{detail[:60]}…", x=x + 12, y=top + 31, font_size=11
        )
        sources = (
            node if node in places else next(iter(node.all_input_nodes), node)
            for node in call.all_input_nodes
        )
        for source in dict.fromkeys(sources):
            if source in places:
                _add(
                    svg,
                    "path",
                    d=_edge(*places[source], x, top),
                    fill="none",
                    stroke="#555",
                    marker_end="url(#tip)",
                )
        places[call] = x, top
        y += 0 if untrusted else _PITCH
    return y + _PITCH // 2


def _edge(x0: int, y0: int, x1: int, y1: int) -> str:
    half = _HEIGHT // 2
    if x0 != x1:
        start, end = (x0 + _BOX, x1) if x0 < x1 else (x0, x1 + _BOX)
        return f"M{start} {y0 + half + (6 if x0 > x1 else 0)}L{end} {y1 + half - (6 if x0 < x1 else 0)}"
    if y1 - y0 == _PITCH:
        return f"M{x0 + _BOX // 2} {y0 + _HEIGHT}V{y1}"
    bend = x0 - min(62, 20 + (y1 - y0) // 10)
    return f"M{x0} {y0 + half + 6}H{bend}V{y1 + half - 6}H{x1}"


def _add(parent: Element, tag: str, text: str | None = None, **attributes: object) -> Element:
    element = SubElement(
        parent, tag, {name.strip("_").replace("_", "-"): str(v) for name, v in attributes.items()}
    )
    element.text = text and "".join(character if character.isprintable() else "�" for character in text)
    return element
