import tests.conftest  # noqa: F401  The same settings for threads and the collector.
