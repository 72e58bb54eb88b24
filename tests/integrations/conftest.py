import pytest

from botorch_nested.integrations import proposal


@pytest.fixture
def told(monkeypatch):
    """The records that the latest proposal was made from."""
    latest, replay = [], proposal.replay

    def watched(optimizer, records):
        latest[:] = records
        return replay(optimizer, records)

    monkeypatch.setattr(proposal, "replay", watched)
    return latest
