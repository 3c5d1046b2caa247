"""Tests of what was assumed against what was seen. Each refuses, or returns findings."""
