"""How many factors a fit is given when their number is learned."""

from ..data import Data

# Up to here, one factor fewer than there are traits allows any covariance, and is affordable.
MOST_TRAITS_FOR_ANY_COVARIANCE = 12
FIRST_FACTORS = 4
FIRST_NOISE_FACTORS = 2
MOST_FACTORS = 12
MOST_NOISE_FACTORS = 4
SPARE_FACTORS = 2
# Fewer taxa than this for each factor could not tell the factors apart.
_TAXA_PER_FACTOR = 8


def allows_any_covariance(data: Data) -> bool:
    """Whether the traits are so few that nothing is left to raise the number of factors for."""
    return data.n_traits <= MOST_TRAITS_FOR_ANY_COVARIANCE


def first_factors(data: Data) -> int:
    return data.n_traits - 1 if allows_any_covariance(data) else FIRST_FACTORS


def most_factors(data: Data) -> int:
    """The limit to which the number is raised."""
    if allows_any_covariance(data):
        return data.n_traits - 1
    return min(MOST_FACTORS, max(data.n_taxa // _TAXA_PER_FACTOR, FIRST_FACTORS))


def usual_noise_factors(data: Data) -> int:
    return data.n_traits - 1 if allows_any_covariance(data) else FIRST_NOISE_FACTORS
