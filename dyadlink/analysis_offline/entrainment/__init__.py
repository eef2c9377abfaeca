"""Brain-to-brain entrainment, as analysed by Pérez, Carreiras and Duñabeitia 2017.

`cases` measures each session's PLVs, `group_statistics` tests them across the study, and `report`
shows the findings. `recipe` runs the three.
"""
