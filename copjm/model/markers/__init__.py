"""The families of markers. docs/architecture.md says how to add one."""

from copjm.model.markers import gaussian

MARKER_FAMILIES = {"gaussian": gaussian.FAMILY}
