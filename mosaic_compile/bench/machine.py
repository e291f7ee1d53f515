"""The limits of the machine, measured."""

import dataclasses
import platform

import torch

from mosaic_compile.bench.timing import timed
from mosaic_compile.kernels.layout import LIMBS, Layout
from mosaic_compile.kernels.memory import empty
from mosaic_compile.kernels.native import NativeKernels
from mosaic_compile.kernels.routes import kernels_for


@dataclasses.dataclass(frozen=True)
class Machine:
    name: str
    threads: int
    kernels: str
    torch: str
    bytes_per_second: float
    """The fastest read of 512 MB."""
    int8_products_per_second: float
    """From registers with the C++ kernels; otherwise the best rate of a square limb product."""


def measure_machine(device: torch.device, earlier: Machine | None = None) -> Machine:
    """A shared machine has slow spells, so the limits are never below those of an `earlier` measurement."""
    kernels, memory = kernels_for(device), empty((LIMBS, 16384, 8192), torch.int8, device).fill_(1)
    readers = (
        memory.view(torch.float32).sum,
        lambda: kernels.limb_product(Layout.RESIDUES, memory[:, :1], memory),
    )
    bandwidth = max(memory.nbytes / timed(read) for read in readers for _ in range(4))
    side = 4096 if device.type == "cuda" else 512
    square = memory[:, :side, :side].contiguous()
    peak = max(
        LIMBS * side**3 / timed(lambda: kernels.limb_product(Layout.RESIDUES, square, square))
        for _ in range(4)
    )
    if isinstance(kernels, NativeKernels):
        peak = max(peak, *(kernels.spin(1) * 2**21 / timed(lambda: kernels.spin(2**21)) for _ in range(9)))
    if earlier:
        bandwidth, peak = (
            max(bandwidth, earlier.bytes_per_second),
            max(peak, earlier.int8_products_per_second),
        )
    if device.type == "cuda":
        name = torch.cuda.get_device_name(device)
    else:
        name = str(torch.cpu.get_capabilities().get("cpu_name") or platform.machine())
    return Machine(name, torch.get_num_threads(), kernels.name, torch.__version__, bandwidth, peak)
