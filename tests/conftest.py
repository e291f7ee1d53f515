import os
import random
import sys

import pytest
import torch
from hypothesis import HealthCheck, settings

_common = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("quick", max_examples=25, derandomize=True, **_common)
settings.register_profile("long", max_examples=1000, **_common)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))


@pytest.fixture(autouse=True)
def _isolated():
    """Models and inputs are the same in each run, and no test inherits another's graphs."""
    torch.manual_seed(0)
    yield
    if "torch._dynamo" in sys.modules:
        torch._dynamo.reset()


@pytest.fixture
def fixed_keys(monkeypatch):
    """Call it to make the protocol's secrets repeatable from that point on."""

    def restart(seed=0):
        monkeypatch.setattr("mosaic_compile.protocol.sampling._entropy", random.Random(seed).randbytes)

    return restart


@pytest.fixture
def same_noise(fixed_keys):
    """For tests that compare generated tokens, where fresh noise could now and then break a near tie."""
    fixed_keys()
