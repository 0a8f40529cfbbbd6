"""XLA's options for loops of small steps. A sampler passes them itself; the command line sets them for all else."""

import os

# Compiles a whole loop of small steps as one function, which makes a sweep several times faster on a CPU. Unrolling the
# loops inside it would take a third of the compilation and gain nothing.
EXTRA_OPTIONS = {"xla_cpu_small_while_loop_byte_threshold": "1000000000", "xla_cpu_disable_loop_unrolling": "1"}
SMALL_LOOPS = "--xla_backend_extra_options=" + ",".join(map("=".join, EXTRA_OPTIONS.items()))


def is_chosen() -> bool:
    """Whether the environment gives that flag, with these values or others."""
    return "xla_backend_extra_options" in os.environ.get("XLA_FLAGS", "")
