"""Runs the engine on files or recordings. Not named `replay`, which is a public function."""
