"""A report as one HTML page. The template escapes every value."""

import base64
import importlib.resources

from mosaic_compile._extras import require
from mosaic_compile.eval import tables
from mosaic_compile.eval.plots import plots
from mosaic_compile.eval.report import Report


def page(report: Report) -> str:
    jinja = require("jinja2", "eval")
    source = importlib.resources.files("mosaic_compile.eval").joinpath("page.html").read_text("utf-8")
    every_layer = {
        tables.label(errors.variant): tables.Section(
            "", "", ["Layer"], ["Measured", "Predicted"], list(map(tables.layer_cells, errors.layers))
        )
        for errors in report.layers
    }
    template = jinja.Template(source, autoescape=True, trim_blocks=True, undefined=jinja.StrictUndefined)
    html = template.render(
        report=report,
        summary=tables.summary(report),
        sections=tables.sections(report),
        plots={name: base64.b64encode(svg).decode() for name, svg in plots(report).items()},
        every_layer=every_layer,
        notes=tables.notes(report),
    )
    return str(html.encode("ascii", "xmlcharrefreplace"), "ascii")  # Right in whatever encoding it is saved.
