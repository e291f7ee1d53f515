"""A whole model with the client and the worker on the Triton kernels, on a GPU or in the interpreter."""

import sys

import pytest
import torch

import mosaic_compile as mc
from mosaic_compile.kernels import routes

pytest.importorskip("triton")

from mosaic_compile.kernels.triton import masking, products, route


@pytest.fixture
def launched(device, monkeypatch):
    """The kernels that ran after the self-test. In the interpreter, the CPU is offered what a GPU is."""
    if device.type == "cpu":
        for_cuda = routes._candidates(torch.device("cuda"))
        monkeypatch.setattr(routes, "_candidates", lambda device: for_cuda)
    routes.kernels_for.cache_clear()
    assert routes.kernels_for(device).name == "triton"
    kernels, launch = set(), route._launch

    def record(kernel, *arguments, **constants):
        kernels.add(kernel.fn if hasattr(kernel, "configs") else kernel)
        launch(kernel, *arguments, **constants)

    monkeypatch.setattr(route, "_launch", record)
    yield kernels
    routes.kernels_for.cache_clear()


def test_model_matches_eager_in_both_presets(device, launched):
    torch.manual_seed(0)
    model = torch.nn.Sequential(torch.nn.Linear(48, 20), torch.nn.GELU(), torch.nn.Linear(20, 12)).to(device)
    x = torch.randn(3, 48, device=device)
    for preset, kernels in (
        ("default", {products.residue_product, products.small_product}),
        ("paper", {products.digit_product}),
    ):
        launched.clear()
        client = mc.Client(device, preset, rank=64, allow_insecure=True)
        with torch.no_grad():
            got, expected = torch.compile(model, backend="mosaic", options={"client": client})(x), model(x)
        assert (got - expected).norm() < 2e-3 * expected.norm()
        assert client.stats().checks_passed == 2
        assert launched >= {*kernels, masking.encode, masking.decode}


def test_missing_triton_names_the_extra(monkeypatch):
    for name in [name for name in sys.modules if name.startswith("mosaic_compile.kernels.triton")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "triton", None)
    with pytest.raises(mc.MosaicError, match="Install the 'triton' extra"):
        routes._load_triton()
