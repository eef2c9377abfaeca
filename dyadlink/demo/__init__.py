"""Simulated sessions and studies on one computer."""
