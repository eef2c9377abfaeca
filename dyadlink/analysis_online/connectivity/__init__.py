"""PLV and the other measures of synchrony, with their surrogates and p-values.

estimator             computes every comparison of a hop
speech_regression     the residual after regressing out speech, for `interbrain_partial`
plv_estimator         one comparison's PLV with its test; the value is in `plv`, lags in `by_lag`
windowed_estimator    the same for the measures in `other_measures`
surrogate_test        how a p-value is made: read this first
surrogate_plv         the PLV at each time shift, from `phasor_history` and `channel_sample`
null_scale            how large a PLV is by chance, given its masks and spectra
"""
