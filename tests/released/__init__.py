"""Files as each released format wrote them. They are never made again, or edited."""

from pathlib import Path

V1 = Path(__file__).parent / "v1"
