"""From the recordings of a session to one aligned data set, and on to FIF, XDF or BIDS."""
