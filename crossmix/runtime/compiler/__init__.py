"""All that needs numba. ``runtime.jit`` imports it when the first kernel is called."""
