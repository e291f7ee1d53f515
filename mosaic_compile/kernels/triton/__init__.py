"""The kernels for CUDA devices."""

from mosaic_compile._extras import require

require("triton", "triton")
