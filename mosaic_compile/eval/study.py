"""The experiments behind a report."""

import dataclasses
import itertools
from typing import Any

import torch

from mosaic_compile.backend import Backend
from mosaic_compile.capture.wrap import compiled_with
from mosaic_compile.errors import UsageError
from mosaic_compile.eval.baselines import BASELINES
from mosaic_compile.eval.layers import LayerProbe
from mosaic_compile.eval.measure import Measurement, Reference
from mosaic_compile.eval.report import Band, Drift, Kind, LayerErrors, Row, Variant
from mosaic_compile.eval.simulate import Simulator
from mosaic_compile.eval.twin import Twin
from mosaic_compile.passes.settings import Settings
from mosaic_compile.protocol.parameters import Parameters
from mosaic_compile.runtime.client import Client
from mosaic_compile.runtime.progress import progress

PRESETS = [Parameters("default"), Parameters("paper")]
SWEEP = [
    Parameters(preset.preset, sigma=sigma, rotation=rotation, allow_insecure=True)
    for preset, rotation, sigma in itertools.product(PRESETS, (True, False), (0.0, 0.5, 1.0, 1.5, 2.0))
]


class Study:
    """Each `run_` method adds to the parts of the report."""

    def __init__(
        self, model: Any, reference: Reference, chosen: Parameters, settings: Settings, sweep_windows: int
    ) -> None:
        self._model, self._reference, self._chosen, self._settings = model, reference, chosen, settings
        self._swept = reference.windows[:sweep_windows]
        self.sweep_tokens = self._swept[-1].stop if self._swept else 0
        self.dtype = str(model.dtype).removeprefix("torch.")
        self.results: list[Row] = []
        self.sweep: list[Row] = []
        self.layers: list[LayerErrors] = []
        self.depth: list[Drift] = []
        self.local_layers: dict[str, str] = {}
        self.notes: list[str] = []
        self._add(Variant(self.dtype, "unmodified"), reference.own, in_sweep=True)
        if model.dtype.itemsize < 4:
            self.notes.append(
                f"The model runs in {self.dtype}, whose own rounding amplifies any small change. "
                "Evaluate it in float32 to see the protocol's error alone."
            )

    def run_real(self, client: Client) -> None:
        twin, before = Twin(self._model), client.stats().checks_passed
        with compiled_with(twin.model, Backend(client, self._settings)):
            twin(self._reference.ids[:2].clone())  # Masks the weights, under a progress bar of its own.
            with progress("Real protocol", len(self._reference.windows)) as advance:
                measurement = self._reference.measure(twin, advance)
        stats, variant = client.stats(), _variant(self._chosen, "real protocol")
        self._add(variant, measurement)
        self._add_drift(variant, [measurement])
        self.notes.append(f"The real protocol passed {stats.checks_passed - before:,} integrity checks.")

    def run_simulations(self, with_chosen: bool, runs: int) -> None:
        reference, twin, simulator = self._reference, Twin(self._model), Simulator(self._chosen)
        others = [preset for preset in PRESETS if _name(preset) != _name(self._chosen)]
        compared = [self._chosen, *others]
        scored, swept = compared if with_chosen else others, SWEEP if self._swept else []
        total = (
            len(compared) * (1 + runs) + len(scored) * len(reference.windows) + len(swept) * len(self._swept)
        )

        def run(parameters: Parameters, windows: int | None, probe: LayerProbe | None = None) -> Measurement:
            simulator.restart(parameters, probe)
            return reference.measure(twin, advance, windows)

        with (
            progress("Simulating", total) as advance,
            compiled_with(twin.model, simulator.backend(self._settings)),
        ):
            try:
                for parameters in compared:
                    variant, probe = _variant(parameters, "simulated"), LayerProbe(twin.model)
                    run(parameters, 1, probe)
                    self._add_layers(variant, probe, simulator)
                    self._add_drift(variant, [run(parameters, 1) for _ in range(runs)])
                    if parameters in scored:
                        self._add(variant, run(parameters, None))
                for parameters in swept:
                    measurement = run(parameters, len(self._swept))
                    self.sweep.append(_row(_variant(parameters, "simulated"), measurement))
            finally:
                simulator.restart(self._chosen)  # Frees the weights.

    def run_baselines(self) -> None:
        with progress("Baselines", len(BASELINES) * len(self._reference.windows)) as advance:
            for name, make in BASELINES.items():
                if name == "BF16" and self.dtype == "bfloat16":
                    self.notes.append("BF16: not measured, since that is the unmodified model.")
                    continue
                try:
                    model, description = make(self._model)
                    measurement = self._reference.measure(model, advance)
                except Exception as error:  # Not every model can be quantised, and the rest is worth keeping.
                    self.notes.append(f"{name}: NOT MEASURED. It failed with {type(error).__name__}: {error}")
                    continue
                del model
                self._add(Variant(name, "baseline"), measurement, in_sweep=True)
                self._add_drift(Variant(name, "baseline"), [measurement])
                self.notes.append(f"{name}: {description}.")

    def _add(self, variant: Variant, measurement: Measurement, in_sweep: bool = False) -> None:
        self.results.append(_row(variant, measurement))
        if in_sweep and self._swept:
            self.sweep.append(_row(variant, measurement, self.sweep_tokens - 1))

    def _add_layers(self, variant: Variant, probe: LayerProbe, simulator: Simulator) -> None:
        self.local_layers = simulator.local_layers()
        if not (errors := probe.errors()):
            reasons = "; ".join(dict.fromkeys(self.local_layers.values())) or "it has no linear layer"
            raise UsageError(
                f"No layer of this model is outsourced ({reasons}): there is nothing to measure."
            )
        self.layers.append(LayerErrors.of(variant, errors))

    def _add_drift(self, variant: Variant, runs: list[Measurement]) -> None:
        if len(runs[0].drift):
            cosine, error = (
                Band(values.mean(0).tolist(), values.amin(0).tolist(), values.amax(0).tolist())
                for values in torch.stack([run.drift for run in runs]).unbind(2)
            )
            self.depth.append(Drift(variant, len(runs), cosine, error))


def _name(parameters: Parameters) -> str:
    """The settings that bear on accuracy."""
    return f"{parameters.preset}, σ={parameters.sigma:g}" + ("" if parameters.rotation else ", no rotation")


def _variant(p: Parameters, kind: Kind) -> Variant:
    return Variant(_name(p), kind, p.preset, p.sigma, p.rotation, bool(p.weakness), p.security)


def _row(variant: Variant, measurement: Measurement, count: int | None = None) -> Row:
    return Row(**dataclasses.asdict(measurement.score(count)), variant=variant)
