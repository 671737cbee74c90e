"""Fast, differentiable inference for mixed-effects ODE models, with the IL-7 models of Jarne et al. (2017) built in.

The public API is `__all__`, which `__init__.pyi` lists. Each name is imported when it is first used, so that
`il7jax --help` needs no JAX.
"""

from importlib.metadata import version as _version

import lazy_loader as _lazy

from il7jax._runtime.environment import prepare as _prepare
from il7jax._runtime.forks import watch as _watch_for_forks

_prepare()
_watch_for_forks()
__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
__version__ = _version("il7jax")
