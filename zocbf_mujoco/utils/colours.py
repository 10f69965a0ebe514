"""One colour for each idea, in plots and in playback."""

FILTERED = "#1f66b3"
UNFILTERED = "#d9730d"
UNSAFE = "#c62828"
NEUTRAL = "#6b7280"
MISMATCH = "#8e44ad"
STATUS = {
    "nominal": "#2e8b57",
    "limited": "#2e8b57",
    "corrected": FILTERED,
    "intervening": FILTERED,
    "backup": "#c98f00",
    "infeasible": UNSAFE,
    "unfiltered": NEUTRAL,
}
