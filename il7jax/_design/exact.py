"""The information of the marginal likelihood itself: the mean of U Uᵀ over simulated patients' scores U."""

import numpy as np
from jaxtyping import Float

from il7jax._data.copies import copies
from il7jax._design.plan import Plan
from il7jax._fit.coverage import evaluate_afresh
from il7jax._fit.problem import Problem
from il7jax._simulate.patients import PatientSampler
from il7jax._simulate.simulate import on_design
from il7jax._simulate.trials import run_trials

_RESAMPLES = 40


def exact_informations(plan: Plan, draws: int, seed: int, trials: bool) -> Float[np.ndarray, "1+resamples free free"]:
    """The whole study's information, followed by resampled versions that show its Monte Carlo error.

    With `trials` the patients follow the IL-7 trials' own rule for retreatment, in place of the plan's rows.
    """
    made, given = plan.problem, plan.given
    system = given.system() if trials else made.system
    values = {name: made.values.get(name, 0.0) for name in system.names}
    sampler = PatientSampler(system, values, made.settings.solver or given.solver, 0, seed, made.settings.device)
    if trials:
        cohort, weights = run_trials(sampler, draws)[0], np.full(draws, plan.sizes.sum() / draws)
    else:
        counts = np.ceil(draws * plan.sizes / plan.sizes.sum()).astype(int)
        originals = np.repeat(made.cohort.patients, counts).tolist()
        cohort = on_design(sampler, copies(made.cohort, originals, [f"{n:07}" for n in range(len(originals))]))[0]
        weights = np.repeat(plan.sizes / counts, counts)
    problem = Problem(made.declared, cohort, made.settings, made.system.terms, selected=not trials)
    found = evaluate_afresh(problem, problem.system.working(problem.values), problem.resolution, 1)
    problem.refuse_failures(found, given.source, "Check the values and their units.")
    scores = found.scores[:, [problem.density.active.index(problem.system.index[name]) for name in made.free]]
    # An option such as `where` may drop some of the simulated trial patients. Those who remain keep their weights.
    weights = weights[: len(scores)] * np.vstack(
        [np.ones(len(scores)), sampler.rng.exponential(size=(_RESAMPLES, len(scores)))]
    )
    return np.array([(scores.T * own) @ scores for own in weights])
