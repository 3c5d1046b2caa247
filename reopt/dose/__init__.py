"""From fluence to dose: the machine, the beams and the dose matrix."""
