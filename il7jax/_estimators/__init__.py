"""Estimators of the marginal likelihood: the ways to integrate a patient's random effects out.

Start with `contract`, which is the interface, and `records`, which defines the words and symbols that all these modules
use. To add an estimator, add a file here and a case in `estimator_for`.
"""

from il7jax._density.joint import JointDensity
from il7jax._errors import InputError
from il7jax._estimators.classes import Mixed
from il7jax._estimators.contract import Estimator
from il7jax._estimators.exact import Exact
from il7jax._estimators.focei import Focei
from il7jax._estimators.laplace import MOST_NODES, Laplace
from il7jax._estimators.quadrature import Quadrature, usual_nodes
from il7jax._estimators.sampling import ImportanceSampling
from il7jax._model.model import SAMPLING
from il7jax._model.observations import Gaussian

_ONE_NODE_METHODS = ("laplace", "focei")
METHODS = ("auto", "quadrature", SAMPLING, *_ONE_NODE_METHODS)
_MOST_NODES_IN_ALL = 200_000
MOST_FOR_QUADRATURE = 3  # effects, by default
_FEW_NODES = 8  # what a large model starts with
_FEWEST_HELD = MOST_NODES + 1


def estimator_for(nodes: int | str | None, density: JointDensity, method: str = "auto") -> Estimator:
    """Choose the estimator for the `method` and `nodes` that a user gave. No other module interprets those options."""
    system = density.system
    if method == "focei" and not all(isinstance(observation, Gaussian) for observation in system.observations):
        raise InputError("FOCEi is for normal errors. Use --method laplace, as NONMEM would, or leave --method out.")
    in_one_class = _over_effects(nodes, density, method) if system.random_effects else Exact()
    return in_one_class if system.classes is None else Mixed(in_one_class)


def _over_effects(nodes: int | str | None, density: JointDensity, method: str) -> Estimator:
    """Choose the estimator for one class of patients, in a model that has random effects.

    A product rule has nodes^effects points, so the default from four effects on is sampling. A random lag or duration
    puts kinks in the posterior and needs many nodes on its axis, so such a model is sampled from three effects on. A
    random onset makes the posterior jump, which no Gauss rule follows.
    """
    effects, spec = len(density.system.random_effects), density.spec
    nodes = nodes if nodes is None or isinstance(nodes, str) else int(nodes)
    if method in _ONE_NODE_METHODS:
        return Laplace() if method == "laplace" else Focei()
    if method == "quadrature" and not isinstance(nodes, int):
        nodes = usual_nodes(effects) or _FEWEST_HELD
    elif nodes is None and spec.structure.onsets.intersection(density.system.random_effects):
        return ImportanceSampling()
    elif nodes is None and spec.is_large and effects == 1:
        nodes = _FEW_NODES
    elif nodes is None:
        nodes = SAMPLING if effects > MOST_FOR_QUADRATURE - bool(density.kinked) else usual_nodes(effects)
    if method == SAMPLING or not isinstance(nodes, int):
        return ImportanceSampling()
    if nodes**effects > _MOST_NODES_IN_ALL:
        raise InputError(
            f"{nodes} nodes for each of {effects} random effects make over {_MOST_NODES_IN_ALL} in all. "
            "Use fewer --nodes, or --method sampling."
        )
    return Laplace(nodes) if nodes <= MOST_NODES else Quadrature(nodes)
