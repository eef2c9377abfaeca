"""From raw samples to clean signals on the common 128 Hz time grid.

brain_pipeline       one participant's way through the steps below
resample             onto the grid, with the weights of `resample_kernel`
amplitude_baseline   what counts as flat, saturated or too large
artifacts            rejects those channels, and applies the spatial filters
spatial              reference, SSP and ICA; `spatial_setup` chooses and checks them
filters              the causal band-pass filters that the engine applies afterwards
"""
