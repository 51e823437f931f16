import pytest

from tvpdist.methods.dense.fast import blocks


@pytest.fixture
def taken(monkeypatch):
    """The lengths of the blocks that were carried through."""
    lengths, conclude = [], blocks.conclude
    monkeypatch.setattr(blocks, "conclude", lambda *given: lengths.append(len(given[-1])) or conclude(*given))
    return lengths
