"""`dyadlink calibrate`: a scripted session, the analysis of its recording, and the report.

`plan` says what is played when, and `wiring` prepares the session for it. After the run, `measure`
analyses this site's recording, `verdict` checks every site's measurements against the limits, and
`report` and `page` write them.
"""
