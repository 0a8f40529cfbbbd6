"""`lane_scan` against `lax.scan`, on seeded random steps and under each of JAX's transformations."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxbeta_kernels.loops import backends, cpu, elementwise, lane_loop, lane_map, lane_scan, using

UNARY = [jnp.tanh, jax.nn.sigmoid, jax.nn.softplus, jnp.abs, jnp.negative, lambda x: jnp.expm1(-(x**2))]
BINARY = [jnp.add, jnp.subtract, jnp.multiply, jnp.maximum, jnp.minimum, lambda x, y: x / jnp.sqrt(1 + y * y)]
BINARY += [lambda x, y: jnp.where((x < y) | (x > 1), x, jnp.log(2 + y * y)), lambda x, y: x[::-1] * y[0]]


def random_loop(seed, scan):
    """A function of a matrix, a first carry and rows, whose step is a random expression."""
    rng = np.random.default_rng(seed)
    choices = [(UNARY[rng.integers(len(UNARY))], BINARY[rng.integers(len(BINARY))], rng.random(2)) for _ in range(6)]
    pattern, order, reverse = rng.random((3, 3)) < 0.6, rng.integers(3, size=3), bool(seed % 2)

    def loop(matrix, first, rows):
        def step(carry, row):
            terms = [jnp.where(pattern, matrix, 0) @ carry, row[order], jnp.concatenate([carry[1:], row[:1]])]
            for unary, binary, places in choices:
                terms.append(unary(binary(*(terms[int(place * len(terms))] for place in places))))
            return jnp.tanh(sum(terms)), {"outer": jnp.outer(terms[-1], terms[-2]), "sum": terms[-3].sum()}

        return scan(step, first, rows, reverse=reverse)

    return loop


def arguments(seed, lanes=(), dtype=float):
    rng = np.random.default_rng(seed)
    return tuple(rng.normal(size=(*lanes, *shape)).astype(dtype) for shape in [(3, 3), (3,), (4 + seed % 3, 3)])


def total(loop):
    return lambda *given: sum(jnp.tanh(leaf).sum() for leaf in jax.tree.leaves(loop(*given)))


def agree(transform, seed, given, tolerance=1e-10):
    found, expected = (jax.jit(transform(random_loop(seed, scan)))(*given) for scan in (lane_scan, jax.lax.scan))
    jax.tree.map(functools.partial(np.testing.assert_allclose, rtol=tolerance, atol=tolerance), found, expected)


def compiled_loops(function, *given):
    return jax.jit(function).lower(*given).as_text().count(f"custom_call @{cpu.PREFIX}")


@pytest.fixture(autouse=True)
def _double():
    with jax.enable_x64():
        yield


@pytest.mark.parametrize(("seed", "lanes"), list(enumerate([1, 3, 8, 21])))
def test_values_and_gradients_of_any_number_of_lanes(seed, lanes):
    agree(lambda loop: jax.vmap(jax.value_and_grad(total(loop), (0, 1, 2))), seed, arguments(seed, (lanes,)))


def test_float32():
    agree(jax.vmap, 4, arguments(4, (37,), np.float32), 1e-4)


def test_lanes_may_share_some_arrays_and_nest():
    given = arguments(5)[0], arguments(5, (2,))[1], arguments(5, (5,))[2]

    def nested(loop):
        return jax.grad(total(jax.vmap(jax.vmap(loop, (None, 0, None)), (None, None, 0))), (0, 1, 2))

    agree(nested, 5, given)


def test_forward_mode_and_second_derivatives():
    agree(lambda loop: jax.jacfwd(loop, 1), 6, arguments(6))
    agree(lambda loop: jax.hessian(total(loop), 1), 7, arguments(7))
    agree(lambda loop: jax.grad(lambda *given: (jax.grad(total(loop))(*given) ** 2).sum(), 2), 8, arguments(8))


def test_a_gradient_is_two_compiled_loops_unless_scan_is_chosen():
    gradient = jax.vmap(jax.grad(total(random_loop(0, lane_scan))))
    assert compiled_loops(gradient, *arguments(0, (4,))) == 2
    with using("scan"):
        assert compiled_loops(gradient, *arguments(0, (4,))) == 0
        agree(lambda loop: jax.vmap(jax.grad(total(loop))), 0, arguments(0, (4,)))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_elementary_functions_are_accurate_and_keep_their_limits(dtype):
    sizes = np.geomspace(1e-30, 80, 300)
    x = np.concatenate([sizes, -sizes, [0, -1, 1, 1e3, -1e3, 1e30, np.inf, -np.inf, np.nan]]).astype(dtype)
    names = ["exp", "log", "log1p", "expm1", "tanh", "sqrt", "sign", "floor"]
    found = lane_map(lambda x: [getattr(jnp, name)(x) for name in names], x)
    for name, values in zip(names, found, strict=True):
        with np.errstate(all="ignore"):
            expected = getattr(np, name)(x)
        np.testing.assert_allclose(values, expected, rtol=8 * np.finfo(dtype).eps, err_msg=name)


def test_other_operations_and_dtypes_run_as_scan():
    def loop(scan, rows):
        (level, count), _ = scan(lambda c, x: ((jnp.sin(c[0] + x), c[1] + 1), None), (0.0 * rows[0], 0), rows)
        return level * count

    rows = np.linspace(0, 1, 12).reshape(3, 4)
    found, expected = (jax.vmap(jax.grad(functools.partial(loop, scan))) for scan in (lane_scan, jax.lax.scan))
    np.testing.assert_allclose(found(rows), expected(rows))
    assert compiled_loops(found, rows) == 0


def test_a_back_end_that_disagrees_is_replaced_with_a_warning(monkeypatch):
    monkeypatch.setattr("jaxbeta_kernels.loops.llvm._LOG_2", (0.7, 0.0))
    backends._first_sound.cache_clear()
    try:
        with pytest.warns(UserWarning, match="lax.scan on cpu.*disagrees"):
            assert compiled_loops(random_loop(1, lane_scan), *arguments(1)) == 0
    finally:
        backends._first_sound.cache_clear()


def test_a_carry_that_changes_shape_is_refused():
    with pytest.raises(TypeError, match="must be alike"):
        lane_scan(lambda carry, x: (carry + x, None), 0.0, np.ones((3, 2)))


def test_a_lane_loop_equals_its_lanes_one_by_one():
    def run(count, first, factor):
        def body(turn, x, given):
            return jnp.where(turn < given[0], given[1] * jnp.cos(x), x)

        return lane_loop(body, count, first, (count, factor))

    counts, firsts, factors = np.array([1, 4]), np.arange(6.0).reshape(3, 2), np.array([0.5, 0.9])
    found = jax.vmap(jax.vmap(run, (None, 0, None)), (0, None, 0))(counts, firsts, factors)
    expected = [[run(count, first, factor) for first in firsts] for count, factor in zip(counts, factors, strict=True)]
    np.testing.assert_allclose(found, np.array(expected))


@pytest.mark.parametrize(("operation", "loops"), [(jnp.log1p, 1), (jnp.sin, 0)], ids=["compiled", "by vmap"])
def test_elementwise_broadcasts_trees_and_has_the_plain_gradient(x64, operation, loops):
    def function(x, others):
        return operation(x * others["row"]) + others["number"], x

    given = np.linspace(0.1, 2, 5)[:, None], {"row": np.linspace(1, 3, 4), "number": 0.5, "absent": None}
    mapped = functools.partial(elementwise, function)
    found = jax.jit(mapped)(*given)
    np.testing.assert_allclose(found, np.broadcast_arrays(*function(*given)), rtol=1e-12)
    slopes = (jax.jit(jax.grad(lambda *x, f=f: f(*x)[0].sum(), (0, 1)))(*given) for f in (mapped, function))
    jax.tree.map(functools.partial(np.testing.assert_allclose, rtol=1e-12), *slopes)
    assert compiled_loops(mapped, *given) == loops
