"""The names of the built-in scenarios, and the suites that `benchmark` ranks policies on."""

# A released suite keeps its members, or scores would not compare between releases.
SUITES = {
    "nash": (
        *("nash-weak-v0", "nash-strong-v0", "nash-crowded-v0", "nash-large-v0", "nash-uplink-v0"),
        *("nash-cognitive-v0", "nash-mimo-v0", "nash-mimo-cognitive-v0"),
        *("nash-fading-v0", "nash-noisy-v0"),
    ),
    "classic": ("cournot-v0", "kelly-v0", "bilinear-v0"),
    "sum-rate": ("gaussian-ic-v0", "d2d-v0", "cellular-v1"),
}

# Each has a file in the folder `catalogue`.
CATALOGUE = (
    *("siso-small-v0", "siso-strong-v0", "siso-fading-v0", "cognitive-v0", "shared-receiver-v0"),
    *("mimo-small-v0", "mimo-cognitive-v0", "gaussian-ic-v0", "cellular-v0", "d2d-v0"),
    *("paper-siso-low-v0", "paper-siso-high-v0", "paper-mimo-v0"),
    *("cellular-v1", "cellular-fair-v1", "shared-limit-v0", "energy-efficiency-v0"),
    *SUITES["nash"],
)
