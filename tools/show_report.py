"""Print the gist of a JSON report, because a PDAL pipeline that succeeds says nothing."""

import json
import sys
from pathlib import Path

report = json.loads(Path(sys.argv[1]).read_text(encoding="utf-8"))
shift = ", ".join(f"{length:+.3f}" for length in report["shift"])
before, after = (report[when]["median"] for when in ("before", "after"))
print("Accepted." if report["accepted"] else "Rejected.", *report["reasons"])
print(f"Shift ({shift}), median distance from {before:.3f} to {after:.3f} ({report['units']}).")
