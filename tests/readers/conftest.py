from pathlib import Path

import pytest


def pytest_collection_modifyitems(items):
    """A warning that a test does not expect is a fault here: it is how a reader voices a doubt."""
    for item in items:
        if Path(__file__).parent in item.path.parents:
            item.add_marker(pytest.mark.filterwarnings("error::UserWarning", "error::DeprecationWarning"))
