"""The optimal fluence: the l1 LP, its solvers and its warm start; and the papers' other models."""
