"""Streaming temporal response functions (TRFs).

by_condition   every participant's TRFs, one for each of the `conditions`
design         the band-pass and the lagged features
model          one TRF: predicts, scores, then learns
ridge          exponentially weighted ridge regression from running sums
scoring        r with its standard error, and the choice of the ridge penalty
warm_start     starting from the TRFs of an earlier run
"""
