"""Plan period after period, and learn from past plans what a moved view is worth.

`periods` finds what followed each stored plan. `delivery` and `response` estimate, from the random
part of those plans, how much of them arrived and what that did. `evidence` puts both together, and
takes the plans' effects out of the history. `allocate` and `experiment` make the next plan.
"""
