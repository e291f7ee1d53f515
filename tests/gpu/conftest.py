import itertools

import numpy as np
import pytest
import torch


@pytest.fixture
def device(monkeypatch):
    """The GPU, or the CPU in the process that test_interpreter.py starts with TRITON_INTERPRET=1."""
    triton = pytest.importorskip("triton")
    if not triton.knobs.runtime.interpret:
        if not torch.cuda.is_available():
            pytest.skip("needs CUDA; test_interpreter.py runs this test in Triton's interpreter")
        return torch.device("cuda", 0)

    from triton.runtime.interpreter import InterpreterBuilder, InterpreterOptions, interpreter_builder

    dot, clock = InterpreterBuilder.create_dot, itertools.count()

    def dot_without_overflow(builder, a, b, total, *options):
        """The interpreter wraps where a tensor core saturates, so neither may happen."""
        assert np.abs(a.data.astype(float) @ b.data.astype(float) + total.data).max() < 2**31
        return dot(builder, a, b, total, *options)

    monkeypatch.setattr(InterpreterBuilder, "create_dot", dot_without_overflow)
    # The route launches with this option, which the interpreter would ignore.
    monkeypatch.setattr(interpreter_builder, "options", InterpreterOptions(sanitize_overflow=False))
    # Timing needs a GPU. With this clock the first tile wins.
    monkeypatch.setattr(triton.runtime.Autotuner, "do_bench", lambda *_, **__: [next(clock)])
    return torch.device("cpu")
