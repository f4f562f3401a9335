"""Boxes: the layouts that detectors give them in, and their score."""
