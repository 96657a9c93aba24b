"""Which land cover counts as vegetated, for the NVA and VVA of the ASPRS accuracy standards."""

import re

# The first pattern that a name holds decides: "short grass" is open, and "forest road" is too.
_PATTERNS = (
    (r"nva|(non|not|un|no) ?veg\w*", False),
    (r"vva", True),
    (r"(short|low|mown|mowed|cut) ?grass\w*|roads?|asphalt|concrete|pave\w*|bare\w*", False),
    (
        r"veg|vegetat\w+|forest\w*|wood\w*|trees?|timber|canopy|\w*brush\w*|bush\w*|scrub\w*"
        r"|shrub\w*|(tall|high|long) ?grass\w*|weeds?|crop\w*|corn|orchards?|vineyards?|reeds?"
        r"|marsh\w*|swamp\w*|wetlands?|mangroves?|sawgrass|conifer\w*|deciduous|evergreen",
        True,
    ),
    (r"open\w*|urban|built ?up|hard\w*|gravel|sand|rock|dirt|soil|lawn|ground|snow|ice", False),
)


def is_vegetated(cover: str) -> bool | None:
    """None for a name that we do not know."""
    words = re.sub(r"[\W_\d]+", " ", cover.lower())
    return next((kind for names, kind in _PATTERNS if re.search(rf"\b({names})\b", words)), None)
