"""Speech-induced suppression, as analysed by Gonzalez et al. 2024.

`participant` fits each participant's encoding models (`encoding`) and tests them against chance
(`permutations`). `group_statistics` compares conditions across participants, and `report` and
`tables` show the findings. `recipe` runs them all.
"""
