"""A seeded audit of the general engine on random models: ``python -m validation.audit``.

``families`` draws a model and a question, ``oracles`` finds the truth without mesolve, ``judge``
holds mesolve's answer to its promises, and ``runner`` does so under a time limit.
"""
