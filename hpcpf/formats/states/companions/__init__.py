"""Companions: the variables of a restart file that must change with those that are analysed.

`plan.py` turns a model's entry into rules for the variables at hand, and `revision.py` applies
them to each member, once its analysis has been written.
"""
