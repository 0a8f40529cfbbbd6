"""The one XLA flag that only a whole process can take. The command line sets it; in Python the user does."""

import os

# Compiles a whole loop of small steps as one function, which makes a sweep several times faster on a CPU. Unrolling the
# loops inside it would take a third of the compilation and gain nothing.
SMALL_LOOPS = (
    "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000000,xla_cpu_disable_loop_unrolling=1"
)


def is_chosen() -> bool:
    """Whether the environment gives that flag, with these values or others."""
    return "xla_backend_extra_options" in os.environ.get("XLA_FLAGS", "")
