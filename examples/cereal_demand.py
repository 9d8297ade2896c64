"""Random-coefficients logit demand (Berry, Levinsohn and Pakes 1995), on the cereal data of Nevo (2000).

The data come with pyblp (Conlon and Gortmaker 2020), whose one-step objective is 4.5615141648 and whose price
coefficient is −62.7299. A row is a market, so the standard errors are clustered by market.
"""

from importlib.util import find_spec
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pandas as pd

import jaxgmm as jg

PRODUCTS, CONSUMERS = 24, 20
CHARACTERISTICS = ["constant", "prices", "sugar", "mushy"]
DEMOGRAPHICS = ["income", "income_squared", "age", "child"]
# Nevo's starting values. The taste for each characteristic varies at random by sigma, and with demographics by pi.
SIGMA = {"constant": 0.3302, "prices": 2.4526, "sugar": 0.0163, "mushy": 0.2441}
PI = {
    "constant": {"income": 5.4819, "age": 0.2037},
    "prices": {"income": 15.8935, "income_squared": -1.2, "child": 2.6342},
    "sugar": {"income": -0.2506, "age": 0.0511},
    "mushy": {"income": 1.2650, "age": -0.8091},
}


def tables():
    folder = Path(find_spec("pyblp").origin).parent / "data"
    return pd.read_csv(folder / "nevo_products.csv"), pd.read_csv(folder / "nevo_agents.csv")


def by_market(products, consumers):
    """Arrays whose first axis is the market. Every market lists the same products in the same order."""
    products = products.assign(constant=1.0)

    def of_products(columns):
        return products[columns].to_numpy(float).reshape(-1, PRODUCTS, len(columns))

    def of_consumers(columns):
        return consumers[columns].to_numpy(float).reshape(-1, CONSUMERS, len(columns))

    excluded = of_products([f"demand_instruments{number}" for number in range(20)])
    dummies = np.broadcast_to(np.eye(PRODUCTS), (len(excluded), PRODUCTS, PRODUCTS))
    return {
        "shares": of_products(["shares"])[..., 0],
        "characteristics": of_products(CHARACTERISTICS),
        "instruments": np.concatenate([excluded, dummies], axis=2),
        "shocks": of_consumers([f"nodes{number}" for number in range(4)]),
        "demographics": of_consumers(DEMOGRAPHICS),
    }


def mean_utilities(params, market):
    """The δ at which the model's shares are the market's, by the contraction δ ← δ + log s − log s(δ)."""
    sigma = jnp.array([params["sigma"][name] for name in CHARACTERISTICS])
    pi = jnp.array([[params["pi"][name].get(each, 0.0) for each in DEMOGRAPHICS] for name in CHARACTERISTICS])
    tastes = market["shocks"] * sigma[None, :] + market["demographics"] @ pi.T
    exp_mu = jnp.exp(tastes @ market["characteristics"].T)

    def contraction(exp_delta, _):
        """In exp(δ), so that a step takes no logarithm or exponential."""
        outside = 1 / (1 + exp_mu @ exp_delta)
        return market["shares"] * CONSUMERS / (outside @ exp_mu)

    logit = market["shares"] / (1 - market["shares"].sum())
    solver = optx.FixedPointIteration(rtol=1e-13, atol=0.0)
    return jnp.log(optx.fixed_point(contraction, solver, logit, max_steps=5_000).value)


def moments(params, market):
    quality = mean_utilities(params, market) - params["price"] * market["characteristics"][:, 1] - params["brand"]
    return quality @ market["instruments"]


def fit(markets):
    """One step under the weight (Z'Z)⁻¹."""
    instruments = markets["instruments"].reshape(-1, markets["instruments"].shape[-1])
    weight = np.linalg.inv(instruments.T @ instruments)
    start = {"price": 0.0, "sigma": SIGMA, "pi": PI, "brand": np.zeros(PRODUCTS)}
    return jg.GMM(moments, start, initial_weight=weight, method="one-step").fit(markets)


def main():
    results = fit(by_market(*tables()))
    print(pd.concat([results.params, results.std_errors], axis=1).iloc[:-PRODUCTS].round(4))
    print(f"Objective: {results.nobs**2 * results.objective:.10f}")
    return results


if __name__ == "__main__":
    main()
