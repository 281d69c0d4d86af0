"""All that we use of other libraries' private or unstable parts.

Nothing here has a default to fall back on. Each `test_unstable.py` fails when a part has moved.
"""
