"""Runs the live engine offline: on recordings, on files, or on a caller's arrays.

The package is not named `replay`, because `dyadlink.replay` is a public function.
"""
