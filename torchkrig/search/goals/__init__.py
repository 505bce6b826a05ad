"""What is wanted of the outputs. The rest of the search asks a goal, and never counts outputs."""

from torchkrig.search.goals.base import Criterion, Goal, Prospects, Ranking
from torchkrig.search.goals.constrained import Constrained
from torchkrig.search.goals.front import Front
from torchkrig.search.goals.value import Value

__all__ = ["Criterion", "Goal", "Prospects", "Ranking", "goal_for"]


def goal_for(num_objectives: int, num_constraints: int) -> Goal:
    """The goal of a function that returns so many objectives, and then so many constraints."""
    goal = Value() if num_objectives == 1 else Front(num_objectives)
    if num_constraints:
        return Constrained(goal, num_constraints)
    return goal
