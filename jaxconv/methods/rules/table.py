"""The rules by name."""

from jaxconv.core.errors import check_name
from jaxconv.methods.method import Method
from jaxconv.methods.rules.base import Rule
from jaxconv.methods.rules.classical import GCV, UPRE, Discrepancy, LCurve
from jaxconv.methods.rules.held_out import HeldOut
from jaxconv.methods.rules.likeliest import Evidence
from jaxconv.methods.rules.nearest import Pilot
from jaxconv.methods.rules.twin import Twin

_RULES = GCV(), Discrepancy(), UPRE(), LCurve(), HeldOut(), Twin(), Pilot(), Evidence()
RULES = {rule.name: rule for rule in _RULES}


def rules_for(method: Method) -> tuple[str, ...]:
    """The names of the rules that can choose its parameter."""
    return tuple(name for name, rule in RULES.items() if rule.suits(method))


def as_rule(rule: str | Rule | type[Rule]) -> Rule:
    if isinstance(rule, str):
        return RULES[check_name("rule", rule, RULES)]
    return rule() if isinstance(rule, type) else rule
