"""What a plan must achieve: the goal language and the protocol files."""
