"""Real hosts, sites, amplifiers and JACK servers, for the tests and the benchmarks."""
