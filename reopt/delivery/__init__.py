"""From fluence to what a linac does: segments of leaf positions and monitor units."""
