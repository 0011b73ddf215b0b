import pytest

from support.reading import hidden_errors


@pytest.fixture(autouse=True)
def errors():
    """The errors that the reader has hidden. A test fails unless it clears those it expects."""
    with hidden_errors() as found:
        yield found
    assert not found, found[0]
