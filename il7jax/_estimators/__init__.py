"""The ways to integrate a patient's random effects out. A new one is a file here, and a case in `estimator_for`."""

from il7jax._density.joint import JointDensity
from il7jax._errors import InputError
from il7jax._estimators.contract import Estimator
from il7jax._estimators.laplace import MOST_NODES, Laplace
from il7jax._estimators.quadrature import Quadrature, usual_nodes
from il7jax._estimators.sampling import ImportanceSampling
from il7jax._model.model import SAMPLING

_MOST_NODES_IN_ALL = 200_000


def estimator_for(nodes: int | str | None, density: JointDensity) -> Estimator:
    """From the `nodes` that a user gave. This is the one place that reads them.

    A product rule grows as nodes^effects, so the default from five effects on is the Laplace approximation. Kinks need
    many values of the effect that has them, which beyond two effects only sampling affords.
    """
    effects = len(density.system.random_effects)
    if nodes is None:
        nodes = SAMPLING if density.kinked and effects > 2 else usual_nodes(effects) or 1
    if isinstance(nodes, str):
        return ImportanceSampling.for_fits(density)
    if nodes**effects > _MOST_NODES_IN_ALL:
        raise InputError(
            f"{nodes} nodes for each of {effects} random effects make over {_MOST_NODES_IN_ALL} in all. "
            "Use fewer --nodes."
        )
    return Laplace(int(nodes)) if nodes <= MOST_NODES else Quadrature(int(nodes))
