"""Reading the arguments ``family``, ``link`` and ``var_power``, as names or statsmodels'
objects."""

import re
from typing import Any

import numpy as np

from crossmix.families.family import Family
from crossmix.families.table import FAMILIES
from crossmix.models.arguments.held import checked_number

# A link is compared with ours at this many linear predictors, out to this far from zero.
_LINK_POINTS, _LINK_REACH = 7, 3
_LINK_TOL = 1e-9  # The two means may differ by this share, which allows only for rounding.


def _shown(thing: Any) -> str:
    """Return a text, or the name of a class or of an object's class."""
    return thing if isinstance(thing, str) else getattr(thing, "__name__", type(thing).__name__)


def _letters(thing: Any) -> str:
    """Return a name in lower case, without what separates its words."""
    return re.sub(r"[ _.-]", "", _shown(thing).lower())


def _has_its_inverse(link: Any) -> bool:
    """Return whether a statsmodels link's inverse is that of our link of its name. The name can
    mislead: statsmodels' probit, for one, takes any distribution."""
    eta = np.linspace(-_LINK_REACH, _LINK_REACH, _LINK_POINTS)
    ours = next(each for each in FAMILIES.values() if each.link == _letters(link))
    return hasattr(link, "inverse") and np.allclose(link.inverse(eta), ours.mean(eta), _LINK_TOL, 0)


def _by_link(family: Any) -> dict[str, Family]:
    """Return the generalized families of this name, by their links."""
    offered = [each for each in FAMILIES.values() if not each.is_linear]
    if found := {each.link: each for each in offered if _letters(each.name) == _letters(family)}:
        return found
    *others, last = dict.fromkeys(repr(each.name) for each in offered)
    is_linear = any(_letters(family) == own for own, _ in FAMILIES)
    advice = "Use crossmix.gls." if is_linear else f"Use {', '.join(others)} or {last}."
    raise ValueError(f"The family {_shown(family)!r} is not supported. {advice}")


def read_family(family: Any, link: Any, var_power: Any) -> Family:
    """Return the family that a name, or a statsmodels family or its class, stands for. A link of
    None means the family's own. An object's ``alpha`` is held, as statsmodels holds it."""
    by_link, is_object = _by_link(family), not isinstance(family, str | type)
    links, name = list(by_link), next(iter(by_link.values())).name
    if link is None:
        link = family.link if is_object else links[0]
    if _letters(link) not in links:
        raise ValueError(
            f"The link {_shown(link)!r} is not supported for the {name} family. Pass link= with "
            f"one of {links}."
        )
    if not isinstance(link, str | type) and not _has_its_inverse(link):
        raise ValueError(
            f"The link is called {type(link).__name__}, but its inverse is not that of the "
            f"{_letters(link)} link. Use one of {links}, with no settings of its own."
        )
    found = by_link[_letters(link)]
    if not is_object:
        return found.with_power(var_power)
    if getattr(family, "eql", False):
        raise ValueError(
            "eql=True is not supported: the fit uses the exact likelihood. Leave it out."
        )
    own_power = getattr(family, "var_power", None)
    if None not in (own_power, var_power) and own_power != var_power:
        raise ValueError(
            f"var_power is {var_power!r}, and the family's is {own_power!r}. Give one."
        )
    found = found.with_power(own_power if var_power is None else var_power)
    if "alpha" in found.estimated:
        return found.holding({"alpha": checked_number("alpha", family.alpha, may_be_zero=True)})
    return found
