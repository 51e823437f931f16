"""Faster forms of the reference steps, which give the same numbers.

`applies` is the one switch, and reaches compiled code as `System.fast`. Where it is off, or a form declines
a period, the reference drift and merge of `operations` take that period.
"""

from tvpdist.noise import Covariances

#: The parts of a noise that the fast forms allow for. Any other part turns them off.
_KNOWN = {"sigma", "drift_blocks", "drift_full", "scale"}


def applies(noise: Covariances) -> bool:
    return all(part is None for name, part in vars(noise).items() if name not in _KNOWN)
