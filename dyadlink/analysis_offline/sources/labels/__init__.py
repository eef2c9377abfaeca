"""Reads who speaks when from TextGrids and RTTM files, and gives each participant their own."""
