"""What the command line, the RPCs and the web page all do."""
