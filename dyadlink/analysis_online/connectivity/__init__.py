"""PLV and the other measures of synchrony, with their surrogates and p-values."""
