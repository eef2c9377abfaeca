"""`dyadlink calibrate`: a scripted session, the analysis of its recording, and the report."""
