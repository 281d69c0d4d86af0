"""All that we use of other libraries' private or unstable parts, with a module for each library.

Nothing here has a default to fall back on. `tests/test_unstable.py` fails when a part has moved.
"""
