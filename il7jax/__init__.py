"""Fast, differentiable inference for mixed-effects ODE models, with the IL-7 models of Jarne et al. (2017) built in.

The public API is `__all__`. Each name is imported when it is first used, so that `il7jax --help` needs no JAX.
"""

from importlib import import_module as _import_module
from typing import Any as _Any

_HOMES = {
    "_errors": ("InputError", "WriteError"),
    "_data.cohort": ("Cohort",),
    "_model.covariates": ("Covariate",),
    "_model.dosing": ("Dose", "Effect"),
    "_model.model": ("Equilibrium", "Model"),
    "_model.outputs": ("Output",),
    "_model.parameter": ("Parameter",),
    "_solve.exponential": ("Exponential",),
    "_fit.catalogue": ("model",),
    "_fit.data": ("check", "example", "read"),
    "_fit.driver": ("fit",),
    "_fit.loading": ("load",),
    "_fit.loglik": ("loglik",),
    "_fit.result": ("Fit",),
    "_simulate.simulate": ("simulate",),
    "_studies.profile.profile": ("profile",),
    "_studies.compare": ("compare",),
    "_studies.crossval": ("crossval",),
    "_studies.bootstrap": ("bootstrap",),
    "_studies.recover": ("recover",),
    "_studies.posterior": ("posterior",),
    "_protocols.protocol": ("Protocol",),
    "_protocols.compare": ("protocols",),
    "_protocols.trial": ("trial",),
    "_protocols.predict": ("predict",),
    "_protocols.recommend": ("recommend",),
    "_diagnostics": ("plots",),
    "_diagnostics.diagnose": ("diagnose",),
    "_report.export": ("export",),
    "_report.report": ("report",),
}
__all__ = sorted(name for names in _HOMES.values() for name in names)


def __getattr__(name: str) -> _Any:
    if name == "__version__":
        return _import_module("importlib.metadata").version("il7jax")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(_import_module(f"il7jax.{home}"), name)
    raise AttributeError(f"module 'il7jax' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
