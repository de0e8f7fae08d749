"""Files as each released format wrote them. They are never made again, or edited."""

from pathlib import Path

V1 = Path(__file__).parent / "v1"
V2 = V1.with_name("v2")  # written at commit 08857b9
V3_LATER = V1.with_name("v3-later")  # written at commit 8afee38
