"""Choosing the next point of many searches at once. A single search is a batch of one.

::

    history -> goal -> surrogate -> rules -> plan -> maximiser -> points

Start with ``step.py``, which follows that line once. ``search.py`` is the entrance: it sorts the
runs into cohorts that can take a step together, and keeps what one step hands to the next.

Notation
    ``runs``     independent searches of one space, the first dimension of every array
    ``n``        evaluations of each run        ``d``       inputs
    ``outputs``  objectives, then constraints   ``m``       objectives
    row          a point as ``d`` numbers       code        a point as ``width`` scaled numbers
    working      the units of a model: objectives warped, standardised and to be maximised

Decisions are taken on the host, in NumPy. Models and criteria are tensors on the device.
"""
