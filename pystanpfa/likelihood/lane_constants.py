"""What all versions of `lanes` agree on. Kernels hold these values once compiled."""

WIDTH = 8
# SplitMix64's step, the step between its streams, and its shifts and multipliers.
GOLDEN, KEY_SPREAD = 0x9E3779B97F4A7C15, 0xD1342543DE82EF95
MIXING = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1))
# Added to this, a whole number lies in the last bits of the sum.
SHIFTER = 1.5 * 2.0**52
