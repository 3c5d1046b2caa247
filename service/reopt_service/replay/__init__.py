"""Offline replay of simulated days: scheduled against adapted."""
