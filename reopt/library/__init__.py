"""The front door: from files or arrays to checked plans. The service calls these same functions."""
