"""Opens recordings, exports and other people's files as the sessions of a study.

`discovery` finds them. `recordings`, `exports` and `listed` each implement `study.DyadSource`.
"""
