"""Experimental blocks, and averages across windows."""
