"""The families on offer. A new one is a new file, and an entry here."""

from crossmix.families.binomial import Logit, Probit
from crossmix.families.cloglog import Cloglog
from crossmix.families.family import Family
from crossmix.families.gamma import Gamma
from crossmix.families.gaussian import Gaussian
from crossmix.families.inflated import Inflated
from crossmix.families.negative_binomial import NegativeBinomial
from crossmix.families.ordinal import OrdinalCloglog, OrdinalLogit, OrdinalProbit
from crossmix.families.poisson import Poisson
from crossmix.families.tweedie import Tweedie
from crossmix.runtime.arrays import Array

GAUSSIAN = Gaussian()

# By name and link. The first entry with a name has that family's default link.
FAMILIES: dict[tuple[str, str], Family] = {
    (family.name, family.link): family
    for family in (
        GAUSSIAN,
        Logit(),
        Probit(),
        Cloglog(),
        Poisson(),
        NegativeBinomial(),
        Gamma(),
        Tweedie(),
        OrdinalLogit(),
        OrdinalProbit(),
        OrdinalCloglog(),
    )
}


def inflated(family: Family, to_raw: Array) -> Inflated:
    """Return a family that ``takes_inflation``, with structural zeros added. ``to_raw`` takes the
    inflation's coefficients to those of its raw columns."""
    return Inflated(family, to_raw).holding({name: family.parameters[name] for name in family.held})
