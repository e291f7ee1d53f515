import pytest
import torch
from support import outsource

import mosaic_compile as mc
from mosaic_compile.protocol.parameters import Parameters


@pytest.mark.parametrize(
    "settings, bits, vectors, height",
    [
        ({}, 142.6, 6, 1536),
        ({"rank": 1408}, 130.4, 6, 1408),
        ({"soundness": 80, "rotation": False}, 142.6, 11, 1536),
        ({"preset": "paper"}, 133, 40, 3212),
        ({"preset": "paper", "depth": 2}, 141, 40, 2560),
        ({"preset": "paper", "depth": 1}, 141.2, 40, 1536),
        ({"preset": "paper", "depth": 1, "activation_depth": 3}, 133, 40, 1536),
    ],
)
def test_recorded_settings(settings, bits, vectors, height):
    parameters = Parameters(**settings)
    assert (parameters.security_bits, parameters.check_vectors) == (bits, vectors)
    assert parameters.weight_mask.height == height
    assert "INSECURE" not in mc.Client(**settings).stats().security


@pytest.mark.parametrize(
    "settings",
    [
        {"rank": 1024},
        {"rank": 2048},
        {"sigma": 0},
        {"sigma": 1.0},
        {"soundness": 20},
        {"preset": "paper", "rank": 1408},
    ],
)
def test_other_settings_need_consent_and_then_show_in_reports(settings):
    with pytest.raises(mc.MosaicError, match="allow_insecure=True"):
        mc.Client(**settings)
    model = torch.nn.Linear(8, 8)
    compiled, client = outsource(model, mc.Client(**settings, allow_insecure=True))
    compiled(torch.randn(1, 8))
    assert "INSECURE" in client.stats().security
    assert "INSECURE" in repr(client)
    assert "INSECURE" in str(mc.explain(model, torch.randn(1, 8), client=client))


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"preset": "fast"}, "Choose from: default, paper"),
        ({"rank": 1536.0}, "rank must be a whole number"),
        ({"rank": 10**9}, "rank must be"),
        ({"sigma": float("nan")}, "sigma must be"),
        ({"depth": 2}, 'need preset="paper"'),
        ({"preset": "paper", "depth": 4}, "depth must be"),
        ({"allow_insecure": "no"}, "True or False"),
        ({"mask_memory": -1}, "mask_memory must be"),
        ({"sharding": "rows"}, "Choose from: matrix, layer"),
        ({"workers": []}, "workers is empty"),
        ({"workers": ["gpu"]}, "Cannot use 'gpu' as a worker"),
        ({"workers": ["cuda:99"]}, "Cannot use 'cuda:99' as a worker"),
        ({"workers": [7]}, "A worker is a device"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(mc.MosaicError, match=message):
        mc.Client(**settings)
