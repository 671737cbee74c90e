"""Whether a fit can be trusted: residuals, predictive checks and influence, with their figures."""

from il7jax._diagnostics import plots

__all__ = ["plots"]
