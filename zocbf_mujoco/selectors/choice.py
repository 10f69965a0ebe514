"""Finds the input closest to the nominal one that meets the one-period conditions."""

import contextlib
import functools
from typing import NamedTuple

from zocbf_mujoco.condition.evaluator import Evaluator
from zocbf_mujoco.controllers.inputs import InputSet
from zocbf_mujoco.selectors.search import Exhausted, Search, Selector
from zocbf_mujoco.utils.arrays import all_valid, least
from zocbf_mujoco.utils.checks import Array

_SECOND_SEARCH = 4
"""One part in this many of the budget is kept for a search without the margins."""


class Choice(NamedTuple):
    """An input, and its slacks."""

    u: Array
    slack: Array
    admissible: bool
    """Whether `u` meets the one-period conditions. If not, it is the least violating input."""
    rollouts: int
    search: Search | None = None
    """The candidates behind it; None if the first one passed."""
    is_tolerable: bool = False
    """Whether `u`, though it eats into a `Margin`, meets the conditions on h itself."""


def choose(
    evaluator: Evaluator,
    selector: Selector,
    inputs: InputSet,
    nominal: Array,
    lookahead: int,
    budget: int,
    until: float | None,
) -> Choice:
    """Try the nominal input, then search; with fewer periods of look-ahead if need be."""
    box = inputs.box(evaluator.previous)
    first = inputs.snap(nominal, *box)[None]
    used, periods = 0, lookahead if budget > 1 else 1
    while True:
        slack = evaluator.slacks(first, periods)
        used += 1
        if least(slack) >= 0:
            return Choice(first[0], slack[0], True, used)
        share = budget - used if periods == 1 else (budget - used) // 2
        evaluate = functools.partial(evaluator.slacks, periods=periods, until=until)
        urgency = functools.partial(evaluator.urgency, periods)
        failed = first[0], slack[0]
        search = Search(evaluate, inputs, box, nominal, evaluator.previous, urgency, share, failed)
        if all_valid(evaluator.now):
            with contextlib.suppress(Exhausted):
                selector.select(search)
        used += share - search.left
        if search.best is not None or periods == 1:
            return Choice(*search.leader(), search.best is not None, used, search)
        out_of_time = until is not None and search.left == share
        periods = 1 if out_of_time or budget - used < 8 else (periods + 1) // 2


def choose_with_margins(
    evaluator: Evaluator,
    selector: Selector,
    inputs: InputSet,
    nominal: Array,
    lookahead: int,
    budget: int,
    until: float | None,
) -> Choice:
    """As `choose`. Where no input keeps the margins, the one that comes nearest and keeps h."""
    margins, reserve = evaluator.condition.margins, budget // _SECOND_SEARCH
    assert margins is not None
    choice = choose(evaluator, selector, inputs, nominal, lookahead, budget - reserve, until)
    if not least(evaluator.now[:, margins.applies]) >= 0:
        # It is heading back, but no input can undo the crossing.
        return choice._replace(admissible=False)
    if choice.admissible:
        # A margin that is eaten into comes back over several periods.
        return choice._replace(admissible=evaluator.keeps_margins(choice.u), is_tolerable=True)
    left = budget - choice.rollouts
    if not left:
        return choice
    plain = choose(evaluator.without_margins(), selector, inputs, choice.u, 1, left, until)
    slack = choice.slack if plain.search is None else evaluator.slacks(plain.u[None])[0]
    rollouts = choice.rollouts + plain.rollouts
    return Choice(plain.u, slack, False, rollouts, choice.search, plain.admissible)
