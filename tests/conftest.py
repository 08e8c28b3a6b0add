import pytest
import secant


@pytest.fixture
def registered():
    """Registers plugins for one test."""
    plugins = []

    def register(plugin):
        secant.register(plugin)
        plugins.append(plugin)

    yield register
    for plugin in plugins:
        secant.unregister(plugin)
