"""The averaging rules a second time, with NumPy, from docs/reference/averaging.md.

It imports nothing else of ours, because its modules are joined into the verifier's `check.py`.
"""
