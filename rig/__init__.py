"""Real hosts, sites, amplifiers and sound servers, for the tests and the benchmarks."""
