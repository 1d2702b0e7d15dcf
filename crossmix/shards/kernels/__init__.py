"""The compiled loops over a shard's rows.

A is the lead, the random term with the most levels, and B is the block of all other terms. Z_A and
Z_B are their model matrices, W holds the weights, and M is the lead's shrinkage, as defined in
``solvers.system``. A sparse matrix has a few *slots* in each row: ``index`` gives their columns and
``value`` their entries. The rows are sorted by the lead's level, ``starts`` says where each level
begins, and a ``tile`` is scratch space that is overwritten.

An empty array stands for ones among the inputs, and for "not wanted" among the outputs.
``slots`` lists the slots to read, and may end in negative numbers that are skipped. The length of
``lead_columns`` is the lead's width, or may exceed it if over two. As tuples, these two let the
compiler unroll the loops over them, which makes a sweep twice as fast. As arrays they suit any
model.
"""
