"""The drivers for amplifiers, audio interfaces and trigger boxes, and their simulators.

`device.py` is the interface of an amplifier's driver, and `registry.py` opens one.
"""
