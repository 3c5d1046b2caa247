"""The one place that wires the ports to the workflow, starts them and stops them."""
