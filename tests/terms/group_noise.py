"""A term that is no part of the package: one group of taxa is noisier than the rest.

It uses public names alone. CONTRIBUTING.md goes through its steps.
"""

from dataclasses import dataclass

import numpy as np
from scipy import stats

import pystanpfa as pfa


@dataclass(frozen=True)
class GroupNoise(pfa.Term):
    """The noise's variance in some taxa is that of the others times a ratio for each trait.

    Attributes:
        taxa: The names of those taxa.
        log_sd: The prior sd of each ratio's logarithm.
    """

    # Step 1: a name, and the settings. A saved fit keeps both.
    name = "group noise"
    taxa: tuple[str, ...]
    log_sd: float = 1.5

    # Step 2: refuse what cannot work.
    def check(self, data):
        in_group = self.in_group(data)
        if in_group.all() or not in_group.any():
            raise pfa.InputError(
                f"{in_group.sum()} of the {data.n_taxa} taxa are in the group. Name some of them, "
                "but not all."
            )

    # Step 3: the parameters, each with its prior.
    def parameters(self, data):
        return [
            pfa.Parameter(
                "noise_ratio",
                {"trait": data.trait_names},
                'the noise ratio of "{trait}"',
                prior=stats.lognorm(self.log_sd),
            )
        ]

    # Step 4: what it does to the data at one draw.
    def contribute(self, gaussian, draw):
        in_group = self.in_group(gaussian.data)
        gaussian.multiply_noise(np.where(in_group[:, None], draw["noise_ratio"], 1.0))

    # Step 5: the same in Stan.
    def stan_parts(self, data):
        return pfa.StanParts(
            data="vector[N] in_group;\nreal<lower=0> ratio_log_sd;",
            parameters="vector<lower=0>[P] noise_ratio;",
            local="noise_multiplier .*= 1 + in_group * (noise_ratio - 1)';",
            model="noise_ratio ~ lognormal(0, ratio_log_sd);",
        )

    def stan_data(self, data):
        return {"in_group": self.in_group(data).astype(float), "ratio_log_sd": self.log_sd}

    # Step 6: its tables.
    def tables(self, draws):
        log_ratios = np.log(draws.flat("noise_ratio"))
        return {"log_noise_ratio": pfa.Quantities({"trait": draws.data.trait_names}, log_ratios)}

    # Step 7: its sentence in the methods.
    def describe(self, data):
        return (
            f"In {self.in_group(data).sum()} taxa, the variance of each trait's noise was "
            f"multiplied by a ratio with a LogNormal(0, {self.log_sd:g}) prior."
        )

    def in_group(self, data):
        group = set(self.taxa)
        return np.array([taxon in group for taxon in data.taxa])
