"""The factorisations that a GPU gets against LAPACK's, and the way that a CPU calls LAPACK."""

import re
from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from il7jax import _linalg as linalg


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("size", [1, 2, 3, 6])
def test_written_out_factorisations_match_lapack_and_call_no_library(size):
    rng = np.random.default_rng(size)
    general, axes = rng.normal(size=(size, size)), np.linalg.qr(rng.normal(size=(size, size)))[0]
    general[0, 0] *= size == 1  # which needs a pivot
    values = np.sort(np.logspace(-9, 1, size) * rng.choice([-1, 1], size))
    definite, symmetric = general @ general.T + np.eye(size), axes * values @ axes.T

    @jax.jit
    def factorised(general, definite, symmetric):
        with linalg.written_out(True):
            roots = linalg.cholesky(jnp.stack([definite, -definite]))
            spectra = jax.vmap(linalg.eigh)(jnp.stack([symmetric, np.eye(size)]))
            solutions = linalg.solve(general, definite[0]), linalg.inverse(general[None])[0] @ definite[0]
            return solutions, linalg.determinant(general), roots, spectra

    assert "custom_call" not in factorised.lower(general, definite, symmetric).as_text()
    solution, determinant, roots, (found, vectors) = factorised(general, definite, symmetric)
    np.testing.assert_allclose(solution, [np.linalg.solve(general, definite[0])] * 2, rtol=1e-9)
    assert determinant == pytest.approx(np.linalg.det(general), rel=1e-10)
    np.testing.assert_allclose(roots[0], np.linalg.cholesky(definite), atol=1e-12)
    assert np.isnan(roots[1]).any()
    np.testing.assert_allclose(found, [values, np.ones(size)], atol=1e-13)
    np.testing.assert_allclose(vectors[0] * found[0] @ vectors[0].T, symmetric, atol=1e-13)
    np.testing.assert_allclose(vectors[1] @ vectors[1].T, np.eye(size), atol=1e-13)


def factorise(matrix, library):
    solution = library.solve(matrix, matrix[0] ** 2)
    root = library.cholesky(matrix @ matrix.T)
    return solution.sum() + (root**2 * matrix).sum() + library.log_abs_determinant(matrix) + library.determinant(matrix)


@pytest.mark.usefixtures("float64")
def test_the_first_two_derivatives_of_the_factorisations_are_jaxs_own():
    own = SimpleNamespace(
        solve=jnp.linalg.solve,
        cholesky=jnp.linalg.cholesky,
        determinant=jnp.linalg.det,
        log_abs_determinant=lambda matrix: jnp.linalg.slogdet(matrix)[1],
    )
    matrices = np.random.default_rng(0).normal(size=(2, 3, 3))
    found, expected = (
        jax.jit(jax.vmap(jax.hessian(partial(factorise, library=each))))(matrices) for each in (linalg, own)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-9)


@pytest.mark.usefixtures("float64")
def test_no_call_to_lapack_is_so_large_that_it_would_wait_for_other_threads():
    """Two such calls at once hang a process with two cores."""
    matrices = np.random.default_rng(0).normal(size=(30, 70, 6, 6)) + 6 * np.eye(6)

    def work(matrix):
        return jax.jacfwd(partial(factorise, library=linalg))(matrix), linalg.eigh(matrix + matrix.T)[0]

    compiled = jax.jit(jax.vmap(jax.vmap(work)))
    calls = re.findall(r"custom_call @lapack_d(\w+)_ffi.*: \((.*?)\) ->", compiled.lower(matrices).as_text())
    assert {name for name, _ in calls} == {"getrf", "trsm", "potrf", "syevd"}
    for name, arguments in calls:
        entries = max(np.prod([int(n) for n in shape.split("x")]) for shape in re.findall(r"<([\dx]+)xf64", arguments))
        assert entries * 6 * (10 if name == "syevd" else 1) < 200_000
    slopes, values = compiled(matrices)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(matrices + matrices.swapaxes(2, 3)), rtol=1e-10)
    np.testing.assert_allclose(slopes[-1, -1], work(matrices[-1, -1])[0], rtol=1e-9)
