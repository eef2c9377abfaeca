"""One driver a file: amplifiers, sound cards and the files that stand in for them."""
