"""The digest of a traced program, which the priors need too."""

from .._targets.fingerprint import Fingerprint

__all__ = ["Fingerprint"]
