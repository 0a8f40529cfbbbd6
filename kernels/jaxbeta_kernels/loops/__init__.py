"""One loop over time for each device. Nothing else in the project knows a device's ways or XLA's options."""

from jaxbeta_kernels.loops.backends import compiles_every_loop, serving, using
from jaxbeta_kernels.loops.batched import lane_loop
from jaxbeta_kernels.loops.elementwise import elementwise
from jaxbeta_kernels.loops.export import exported, imported
from jaxbeta_kernels.loops.options import compiler_options, jit
from jaxbeta_kernels.loops.scan import lane_map, lane_scan

__all__ = [
    "compiler_options",
    "compiles_every_loop",
    "elementwise",
    "exported",
    "imported",
    "jit",
    "lane_loop",
    "lane_map",
    "lane_scan",
    "serving",
    "using",
]
