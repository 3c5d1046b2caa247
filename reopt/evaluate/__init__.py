"""Judging a dose: dose-volume histograms and scorecards."""
