"""Where the tests find the checkout, and the files that earlier releases saved."""

from pathlib import Path

ROOT = Path(__file__).parents[2]
FIXTURES = ROOT / "tests" / "releases" / "fixtures"
