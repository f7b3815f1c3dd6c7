"""Food webs: making and reading them, and their models."""

from jaxpp.communities.web import Web
from jaxpp.io.webs.reader import read
from jaxpp.webs.dynamics import bioenergetic, lotka_volterra
from jaxpp.webs.generating import cascade, niche

__all__ = ["Web", "bioenergetic", "cascade", "lotka_volterra", "niche", "read"]
