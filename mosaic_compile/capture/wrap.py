"""`mc.compile`: every way into a model leads to the backend.

`torch.compile` captures one entry point. But `generate` calls an encoder directly, and after some graph
breaks Dynamo runs the modules of `torch.nn` eagerly. So each module that holds a matrix gets a `forward`
that compiles itself when called from plain Python, and steps aside when an outer one is being traced.
"""

import contextlib
import inspect
import types
import weakref
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
from torch import nn
from torch._dynamo.eval_frame import OptimizedModule, skip_code
from torch._dynamo.exc import TorchDynamoException

from mosaic_compile.backend import Backend
from mosaic_compile.capture.audit import report_unseen
from mosaic_compile.capture.names import matrix_names, running
from mosaic_compile.capture.options import read_options
from mosaic_compile.errors import UsageError

M = TypeVar("M", bound=Callable[..., Any])
_NO_LINEARS = (
    nn.Embedding,
    nn.EmbeddingBag,
    nn.ModuleList,
    nn.ModuleDict,
    nn.ParameterList,
    nn.ParameterDict,
)


def compile(model: M, *, dynamic: bool | None = None, fullgraph: bool = False, **options: Any) -> M:
    """Outsource the linear layers of `model`, in place, and return it.

    Unlike `torch.compile(model)`, this also covers `generate`, pipelines, and submodules that are called
    directly. `dynamic` and `fullgraph` go to `torch.compile`; docs/api.md lists the other options.
    """
    backend = Backend(*read_options(options))
    if not isinstance(model, nn.Module):
        if not inspect.isfunction(model):
            raise UsageError(f"mc.compile takes a torch.nn.Module or a function, not {type(model).__name__}.")
        return torch.compile(model, backend=backend, dynamic=dynamic, fullgraph=fullgraph)  # type: ignore[return-value]
    root = model._orig_mod if isinstance(model, OptimizedModule) else model
    backend.settings.require_matches(matrix_names(root))
    _wrap(_Compiler(root, backend, dynamic, fullgraph), root)
    return root  # type: ignore[return-value]


@contextlib.contextmanager
def compiled_with(model: nn.Module, backend: Callable[..., Any]) -> Iterator[None]:
    """Capture the model's calls as `compile` would, with static shapes, and then leave it as it was."""
    before = [(module, vars(module).get("forward"), module._compiled_call_impl) for module in model.modules()]
    try:
        _wrap(_Compiler(model, backend, False, False), model)
        yield
    finally:
        for module, forward, compiled in before:
            vars(module).pop("forward", None)
            if forward is not None:
                module.forward = forward
            if compiled is not None:
                module._compiled_call_impl = compiled


def call_as_one_graph(model: nn.Module, backend: Callable[..., Any], /, *args: Any, **kwargs: Any) -> bool:
    """Capture and run one call, unless it breaks the graph: then run nothing, and return False.

    The graph is that of `compiled_with`, but comes a third sooner, with no guards and no wrappers to trace.
    """
    if not any(isinstance(value, torch.Tensor) for value in (*args, *kwargs.values())):
        return False  # Dynamo might skip the outer frame, and reuse the unguarded graphs of inner ones.
    options: dict[str, Any] = {"guard_filter_fn": lambda guards: [False] * len(guards)}
    entry = torch.compile(_new_trampoline(type(model)), backend=backend, dynamic=False, options=options)
    outer, running.model = running.model, model
    try:
        with torch._dynamo.error_on_graph_break(True):
            entry(types.SimpleNamespace(original=model), *args, **kwargs)
    except TorchDynamoException:
        return False
    finally:
        running.model = outer
    return True


def _wrap(compiler: "_Compiler", root: nn.Module) -> None:
    for module in root.modules():
        holds_matrix = any(tensor.dim() > 1 for tensor in (*module.parameters(), *module.buffers()))
        own = vars(module).get("forward")
        if module is root or (holds_matrix and not isinstance(module, _NO_LINEARS)):
            vars(module).pop("_compiled_call_impl", None)
            module.forward = _Forward(compiler, module, own.replaced if isinstance(own, _Forward) else own)


def _trampoline(forward: "_Forward", /, *args: Any, **kwargs: Any) -> Any:
    return forward.original(*args, **kwargs)


def _new_trampoline(kind: type) -> Callable[..., Any]:
    """Dynamo caches graphs by code object, so each class gets a copy of the trampoline."""
    return types.FunctionType(_trampoline.__code__.replace(co_name=kind.__name__), globals())


class _Compiler:
    """What the modules of one model share. Weak references let the model die as soon as it is dropped."""

    def __init__(
        self, root: nn.Module | None, backend: Callable[..., Any], dynamic: bool | None, fullgraph: bool
    ) -> None:
        self.root = (lambda: None) if root is None else weakref.ref(root)
        self._settings = (backend, dynamic, fullgraph)
        self._compiled: dict[type, Callable[..., Any]] = {}
        self._audited = False
        if root is not None and isinstance(backend, Backend):
            backend.client._coverage.watch(root)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Compiler, (self.root(), *self._settings)

    def audit_once(self, root: nn.Module) -> None:
        """After the first whole call, name the matrices that no graph has used."""
        backend, audited, self._audited = self._settings[0], self._audited, True
        if isinstance(backend, Backend) and not audited:
            advice = "If one is used, remove the graph break beside it: fullgraph=True finds it."
            report_unseen(backend.client._coverage, root, backend.settings, advice)

    def entry(self, kind: type) -> Callable[..., Any]:
        if kind not in self._compiled:
            backend, dynamic, fullgraph = self._settings
            self._compiled[kind] = torch.compile(
                _new_trampoline(kind), backend=backend, dynamic=dynamic, fullgraph=fullgraph
            )
        return self._compiled[kind]


class _Forward:
    def __init__(self, compiler: _Compiler, module: nn.Module, replaced: Callable[..., Any] | None) -> None:
        self._compiler, self._module, self.replaced = compiler, weakref.ref(module), replaced

    def __reduce__(self) -> tuple[Any, ...]:
        return _Forward, (self._compiler, self._module(), self.replaced)

    @property
    def __signature__(self) -> inspect.Signature:
        """Libraries read it to learn which arguments the model takes."""
        module: Any = self._module()
        return inspect.signature(self.replaced or types.MethodType(type(module).forward, module))

    def original(self, /, *args: Any, **kwargs: Any) -> Any:
        if self.replaced is not None:
            return self.replaced(*args, **kwargs)
        module: Any = self._module()
        return type(module).forward(module, *args, **kwargs)

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        # Another backend's trace must not step in: it would compile the layers to run locally.
        if torch.compiler.is_exporting() or (torch.compiler.is_dynamo_compiling() and _tracing_for_us()):
            return self.original(*args, **kwargs)
        return _enter(self, args, kwargs)


@torch.compiler.assume_constant_result
def _tracing_for_us() -> bool:
    return running.model is not None


@torch.compiler.disable
def _enter(forward: _Forward, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    module, root, outer = forward._module(), forward._compiler.root(), running.model
    if module is None:
        raise UsageError(
            "This forward belongs to a model that has been deleted. Keep a reference to the model."
        )
    running.model = next(model for model in (root, outer, module) if model is not None)
    try:
        result = forward._compiler.entry(type(module))(forward, *args, **kwargs)
    finally:
        running.model = outer
    if module is root:
        forward._compiler.audit_once(module)
    return result


skip_code(_Forward.__call__.__code__)
skip_code(_Forward.original.__code__)
