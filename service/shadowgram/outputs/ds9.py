"""An alert as a DS9 region file."""

import re

from shadowgram_protocol.messages import Alert

_COLOURS = ("green", "yellow", "red")


def ds9_regions(alert: Alert) -> str:
    """Return the position, the error circle and the outlines of the regions, if there are any on the sky."""
    name = re.sub(r"[^\w.+-]", "_", alert.id, flags=re.ASCII)  # DS9 has no way to escape its own syntax
    lines = [
        "# Region file format: DS9 version 4.1",
        f"# {name}, record {alert.record_number}: {alert.alert_type}",
        "icrs",
    ]
    if alert.ra is not None:
        centre = f"{alert.ra:.7f},{alert.dec:.7f}"
        lines.append(f"point({centre}) # point=cross color=cyan text={{{name}}}")
        lines.append(f"circle({centre},{alert.ra_dec_error:.7f}) # color=cyan dash=1")
    for region, colour in zip(alert.regions or [], _COLOURS, strict=False):
        for ring in region.sky_rings or []:
            if len(corners := ring[:-1]) >= 3:  # DS9 closes a polygon itself
                points = ",".join(f"{ra:.7f},{dec:.7f}" for ra, dec in corners)
                lines.append(f"polygon({points}) # color={colour} tag={{{region.probability:.1%}}}")
    return "\n".join(lines) + "\n"
