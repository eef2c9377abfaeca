"""The engine's output: tables and files in `results/`, LSL streams and OSC."""
