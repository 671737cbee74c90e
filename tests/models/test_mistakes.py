"""A mistake in a model gets a message in the user's terms, before any likelihood is compiled."""

import math
from dataclasses import replace

import jax.numpy as jnp
import pytest
from linear_gaussian import LINE, line_table

import il7jax
from il7jax import Dose, Output, Parameter
from il7jax._runtime.kernels import compilations


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"equations": lambda t, y, p: {"x": p.slop}}, "line .*Unknown parameter 'slop'. Did you mean 'slope'"),
        ({"equations": lambda t, y, p: {"x": y.z}}, "Unknown state 'z'"),
        ({"equations": lambda t, y, p: {}}, "nothing for the state 'x'"),
        ({"equations": lambda t, y, p: [p.slope]}, "a dict by state"),
        ({"equations": lambda t, y, p: {"x": jnp.ones(2)}}, r"single number, but has the shape \(2,\)"),
        ({"equations": lambda t, y, p: {"x": 1.0 if y.x > 0 else 0.0}}, "test_mistakes.py.*Python `if`.*jnp.where"),
        ({"equations": lambda t, y, p: {"x": math.exp(p.slope)}}, "jax.numpy"),
        ({"equations": lambda y, p: {"x": 0.0}}, "equations of model 'line'.*positional argument"),
        ({"equations": lambda t, y, p: {"x": jnp.log(-p.slope)}}, "derivative of 'x' is NaN"),
        ({"initial": lambda p: {"x": p.level / 0}}, "initial value of 'x' is NaN or infinite"),
        ({"outputs": [Output("y", lambda y, p: None)]}, "'y' must be a single number"),
        ({"random": ["speed"]}, "Unknown parameter for a random effect"),
        ({"random": "level"}, "must be a list"),
        ({"states": ["x", "x"]}, "twice"),
        ({"doses": [Dose("gut")]}, "Unknown state for a dose"),
        ({"parameters": [Parameter("level"), Parameter("slope", 1.0)]}, "needs a start or a prior"),
        ({"equations": lambda t, y, p: {"x": jnp.where(jnp.sin(t) > 0, 1.0, 0.0)}}, "function of time.*`Effect`"),
        ({"origin": 2.0}, "before model 'line' starts"),
        ({"origin": None}, "`origin` is a time or 'first'"),
        ({"step": "1"}, "`step` is a time above 0"),
        ({"nodes": 0}, "`nodes`.* from 1 to 150"),
        ({"nodes": 400}, "`nodes`.* from 1 to 150"),
        ({"random": [(), "level"]}, "`random` lists names"),
        ({"derived": [lambda p: p.level]}, "`derived` is a dict"),
        ({"initial": {"x": 1.0}}, "`initial` is a function"),
        ({"initial": il7jax.Equilibrium}, "with its brackets"),
        ({"starts": {"level": 2.0}}, "`starts` is a function"),
        ({"starts": lambda cohort, declared: None}, "`starts` of model 'line': it must return a dict"),
        ({"starts": lambda cohort, declared: cohort.y}, "`starts` of model 'line' .test_mistakes.py, line.*Attribute"),
        ({"states": [f"x{number}" for number in range(100_000)]}, "100,000 states, and the limit is 200"),
    ],
)
def test_the_message_names_the_mistake(changes, words):
    before = compilations["on_a_batch"]
    with pytest.raises(il7jax.InputError, match=words):
        il7jax.fit(line_table(4), replace(LINE, **changes))
    assert compilations["on_a_batch"] == before


@pytest.mark.parametrize(
    ("source", "words"),
    [("x = (", "SyntaxError"), ("\n1 / 0", "line 2: ZeroDivisionError"), ("x = 1", "Unknown model in")],
)
def test_a_broken_model_file_is_bad_input(source, words, cli, tmp_path):
    (tmp_path / "mine.py").write_text(source)
    ran = cli("fit", "--example", "--model", f"{tmp_path / 'mine.py'}:x")
    assert ran.status == 2 and words in ran.err


def test_a_name_with_the_micro_sign_is_found_though_python_changes_that_sign():
    model = il7jax.Model("micro", parameters=[Parameter("\u00b5", 2.0)], outputs=[Output("y", lambda y, p: p.µ)])
    found = il7jax.loglik(line_table(1).assign(y=2.0), model, {"\u00b5": 2.0, "sigma_y": 1.0})
    assert found.loglik == pytest.approx(-math.log(2 * math.pi))
