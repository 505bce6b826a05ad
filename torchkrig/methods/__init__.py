"""How each model is estimated: scaled data and a start go in, and a fit comes out.

``base`` has the types that all methods share, and ``estimation`` the starts and limits of those
that maximise a likelihood. Each family of models has a file or a folder.
"""
