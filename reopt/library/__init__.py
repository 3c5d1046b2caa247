"""Patients as users bring them, and plans as users get them."""
