"""Why a solve may give NaN, in words."""

from il7jax._solve.crossings import find_crossings
from il7jax._solve.spec import SolveSpec

_SLIDING = (
    "a state slides along a threshold at which the equations switch, because both sides push it back (no solver here "
    "can follow that: make the switch smooth, as in jax.nn.sigmoid((y.x - level) / width))"
)
_NO_STEADY_STATE = (
    "a dose marked SS has no steady state (the doses come faster than they can be eliminated, a state only "
    "accumulates, or the equations change with time)"
)


def causes_of_failure(spec: SolveSpec) -> list[str]:
    """The causes of a failed solve that are possible with this model and design."""
    possible = {
        _SLIDING: spec.stepper.is_adaptive and find_crossings(spec.system),
        _NO_STEADY_STATE: spec.features.steady,
        "the equations have no equilibrium": spec.system.at_rest,
        "the ODE solver fails (if the equations are stiff, try --solver stiff)": spec.stepper.is_adaptive,
    }
    return [cause for cause, applies in possible.items() if applies]


def why_unsolved(spec: SolveSpec) -> str:
    return ", or ".join([*causes_of_failure(spec), "these values, in these units, give a prediction that is no number"])
