"""`fast` as it is in models of format 1 and checkpoints of formats 1 and 2.

It is here so that those still locate and resume exactly. Nothing new is trained with it.
"""
