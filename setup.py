"""Builds the CPU kernels: one shared library for each instruction set, from the same source."""

import platform
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CCompilerError

SOURCE = Path("mosaic_compile/kernels/csrc")
# Without contraction, every library rounds floating-point steps alike.
FLAGS = ["-std=c++17", "-O3", "-g0", "-ffp-contract=off", "-fno-trapping-math", "-fvisibility=hidden"]
ROUTES: dict[str, list[str]] = {"portable": []}
if platform.machine().lower() in ("x86_64", "amd64"):
    ROUTES["avx2"] = ["-DMOSAIC_AVX2", "-mavx2"]
    ROUTES["avx512"] = ["-DMOSAIC_AVX512", "-mavx512f", "-mavx512bw", "-mavx512vl"]
    ROUTES["vnni"] = [*ROUTES["avx512"], "-DMOSAIC_VNNI", "-mavx512vnni"]


class BuildWithThreads(build_ext):
    """Uses OpenMP where the compiler has it."""

    def build_extension(self, ext: Extension) -> None:
        plain = ext.extra_compile_args
        ext.extra_compile_args, ext.extra_link_args = [*plain, "-fopenmp"], ["-fopenmp"]
        try:
            super().build_extension(ext)
        except CCompilerError:
            self.warn(f"building {ext.name} without OpenMP: it will use one thread")
            ext.extra_compile_args, ext.extra_link_args = plain, []
            super().build_extension(ext)


setup(
    cmdclass={"build_ext": BuildWithThreads},
    ext_modules=[
        Extension(
            f"mosaic_compile.kernels._core_{route}",
            sources=[str(SOURCE / "core.cpp")],
            depends=[str(path) for path in SOURCE.glob("*.h")],
            extra_compile_args=FLAGS + flags,
            language="c++",
            optional=True,  # Without a compiler, the PyTorch route takes over.
        )
        for route, flags in ROUTES.items()
    ],
)
