"""What is wanted of the outputs. The rest of the search asks a goal, and never counts outputs."""

from torchkrig.search.goals.base import Criterion, Goal, Prospects, Ranking
from torchkrig.search.goals.constrained import Constrained
from torchkrig.search.goals.front import Front
from torchkrig.search.goals.value import Value
from torchkrig.search.loss import Loss

__all__ = ["Criterion", "Goal", "Prospects", "Ranking", "goal_for"]


def goal_for(num_objectives: int, num_constraints: int, loss: Loss | None = None) -> Goal:
    """The goal of a function that returns so many objectives, and then so many constraints."""
    goal = Value(loss) if num_objectives == 1 else Front(num_objectives)
    if num_constraints:
        return Constrained(goal, num_constraints)
    return goal
