"""Service accessibility from streets, sites and population (Serban 2011, equation 1.1)."""

from stvcm.access.boundaries import reapportion
from stvcm.access.fit import accessibility
from stvcm.access.network import Network
from stvcm.access.result import Accessibility

__all__ = ["Accessibility", "Network", "accessibility", "reapportion"]
