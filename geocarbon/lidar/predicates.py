"""Exact geometric tests on integer coordinates that differ by less than 2**29."""

from geocarbon.compiled import inlined, kernel

LIMB = 30
LOW_BITS = (1 << LIMB) - 1


@inlined
def orientation(ax: int, ay: int, bx: int, by: int) -> int:
    """Twice the area of the triangle (0, a, b): positive if it turns anticlockwise."""
    return ax * by - ay * bx


@kernel
def in_circle(ax: int, ay: int, bx: int, by: int, cx: int, cy: int) -> bool:
    """Whether the origin lies inside the circle through the anticlockwise triangle (a, b, c).

    A point on the circle is put inside or outside by a rule that looks only at positions, so
    that gridded points have one triangulation, whatever their order. The determinant needs 120
    bits, and is summed in three limbs.
    """
    high = middle = low = 0
    # The tie rule lifts the north-easternmost of the four points a little off the paraboloid
    # (Edelsbrunner and Mücke 1990, Simulation of Simplicity).
    last_x = last_y = 0
    inside_if_tied = False
    for _ in range(3):
        lift, area = ax * ax + ay * ay, orientation(bx, by, cx, cy)
        high += (lift >> LIMB) * (area >> LIMB)
        middle += (lift >> LIMB) * (area & LOW_BITS) + (lift & LOW_BITS) * (area >> LIMB)
        low += (lift & LOW_BITS) * (area & LOW_BITS)
        if ax > last_x or (ax == last_x and ay > last_y):
            last_x, last_y, inside_if_tied = ax, ay, area > 0
        ax, ay, bx, by, cx, cy = bx, by, cx, cy, ax, ay
    middle += low >> LIMB
    high += middle >> LIMB
    if high != 0:
        return high > 0
    return ((middle | low) & LOW_BITS) != 0 or inside_if_tied
