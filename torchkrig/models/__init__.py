"""The public models, one short file for each.

They share ``base.KrigingModel``, which reads the user's data, and ``fitted.Fitted``, which
predicts. ``interop/`` has what BoTorch, Ax, pickle and ``repr`` ask of them all.
"""
