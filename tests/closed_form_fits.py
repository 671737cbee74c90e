"""Maximum likelihood for the line of linear_gaussian.py, by SciPy on its closed form."""

import numpy as np
from linear_gaussian import TRUTH
from scipy.optimize import minimize


class ClosedForm:
    """Each patient's rows are padded with independent standard normal zeros, whose density is taken off again."""

    def __init__(self, table):
        wide = table.assign(visit=table.groupby("id").cumcount()).pivot(index="id", columns="visit")
        self.seen = wide["y"].notna().to_numpy()
        self.time, self.y = (wide[name].fillna(0.0).to_numpy() for name in ("time", "y"))

    def logliks(self, p):
        t, seen = self.time, self.seen
        shared = p["sigma_level"] ** 2 + p["sigma_slope"] ** 2 * t[:, :, None] * t[:, None]
        own = np.where(seen, p["sigma_y"] ** 2, 1.0)[:, None] * np.eye(t.shape[1])
        spread = shared * seen[:, :, None] * seen[:, None] + own
        residual = (self.y - p["level"] - p["slope"] * t) * seen
        distance = (residual * np.linalg.solve(spread, residual[..., None])[..., 0]).sum(1)
        return -(distance + np.linalg.slogdet(spread)[1] + seen.sum(1) * np.log(2 * np.pi)) / 2

    def fit(self, weights=1.0, **held):
        """The estimates and the maximum."""
        names = [name for name in TRUTH if name not in held]

        def values(x):
            return held | {name: abs(v) if name.startswith("sigma") else v for name, v in zip(names, x, strict=True)}

        found = minimize(lambda x: -(weights * self.logliks(values(x))).sum(), [TRUTH[name] for name in names])
        return values(found.x), -found.fun
