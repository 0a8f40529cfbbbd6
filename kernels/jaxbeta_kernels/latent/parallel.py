"""The default sampler in the form that suits an accelerator."""

from jaxtyping import Array, PRNGKeyArray

from jaxbeta_kernels.compiler import in_parallel
from jaxbeta_kernels.latent.problem import Problem, State
from jaxbeta_kernels.latent.sampler import Tuned
from jaxbeta_kernels.latent.warmup import Info, Tuning


class Parallel(Tuned):
    """The moves of `Tuned`, with every pass over time an associative scan and every loop of a fixed length.

    It does more arithmetic in far fewer steps. States and tunings pass freely between the two.
    """

    def init(self, key: PRNGKeyArray, problem: Problem) -> tuple[State, Tuning]:
        with in_parallel():
            return super().init(key, problem)

    def step(self, key: PRNGKeyArray, state: State, problem: Problem, tuning: Tuning) -> tuple[State, Info]:
        with in_parallel():
            return super().step(key, state, problem, tuning)

    def carry_over(self, state: State, fresh: State, problem: Problem) -> State:
        with in_parallel():
            return super().carry_over(state, fresh, problem)

    def record(self, state: State, problem: Problem) -> dict[str, Array]:
        with in_parallel():
            return super().record(state, problem)

    def carried(self, state: State, problem: Problem) -> dict[str, Array]:
        with in_parallel():
            return super().carried(state, problem)
