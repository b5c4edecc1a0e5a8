"""Rules for `iterate`: ways to choose a method's parameter from the data."""

from jaxconv.methods.rules.base import Choice, Rule
from jaxconv.methods.rules.classical import GCV, UPRE, Discrepancy, LCurve
from jaxconv.methods.rules.held_out import HeldOut
from jaxconv.methods.rules.likeliest import Evidence
from jaxconv.methods.rules.nearest import Pilot
from jaxconv.methods.rules.twin import Twin

__all__ = [
    "GCV",
    "UPRE",
    "Choice",
    "Discrepancy",
    "Evidence",
    "HeldOut",
    "LCurve",
    "Pilot",
    "Rule",
    "Twin",
]
