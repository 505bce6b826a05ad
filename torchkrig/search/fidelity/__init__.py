"""A search that has cheaper simulators beside the truth.

The ordinary search proposes each new point, and the cheapest level that is still worth its cost
evaluates it. Now and then a point is *promoted*: the next level evaluates it too. These pairs show
how the levels differ, so the search sees every value corrected to the truth. They also show how
much of the budget a level is worth. Once it has had that, the next level goes on by itself.

``link.py`` learns one level from the one below, and ``worth.py`` values that link. ``ladder.py``
puts the corrected values together. ``planner.py`` chooses the level of the next run, and
``promotion.py`` the point to promote.
"""
