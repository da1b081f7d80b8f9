from rbdo_core.reliability.searches.search import FLAT, ROUGH, UNDEFINED, Search
from rbdo_core.reliability.searches.sphere import has_direction, misalignment, slide, tangent, unit

__all__ = [
    "FLAT",
    "ROUGH",
    "UNDEFINED",
    "Search",
    "has_direction",
    "misalignment",
    "slide",
    "tangent",
    "unit",
]
