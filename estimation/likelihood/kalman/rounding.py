"""What the compiled loops take for rounding."""

from ietdmfc.base.compiled import compiled

# A difference this much smaller than its terms is rounding.
ROUNDING = 1e-13
# The same for diffuse columns, which inherit the error of integrated flows.
DIFFUSE_ROUNDING = 1e-11


@compiled(inline="always")
def net(value: float, magnitude: float, tolerance: float) -> float:
    """``value``, or 0 if it is only what rounding left of terms of this ``magnitude``."""
    return 0.0 if abs(value) < tolerance * magnitude else value
