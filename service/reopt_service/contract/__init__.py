"""What calls ask, what they answer, and how they fail. Every front speaks in these terms."""
