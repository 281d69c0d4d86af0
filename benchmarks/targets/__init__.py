"""Generated targets whose answers are known, by family. Each family takes its kinds in turn."""

from benchmarks.targets import edges, far_modes, hierarchies, improper, labels, rounding, shapes

FAMILIES = {
    **shapes.FAMILIES,
    "narrow far modes": far_modes.KINDS,
    "label switching": labels.KINDS,
    "funnels and hierarchies": hierarchies.KINDS,
    "hard edges": edges.KINDS,
    "improper": improper.KINDS,
    "float32": rounding.KINDS,
}
