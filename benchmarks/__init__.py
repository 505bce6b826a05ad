"""Benchmarks against peers. From the checkout, ``python -m benchmarks`` lists the studies.

``problems/`` has what is solved, ``peers/`` the other libraries' methods, ``studies/`` the
programs that compare them, ``common/`` what all studies share, and ``results/`` the recorded runs.
"""
