"""The weekly loop of a platform. `week` is one run of it, and the place to start reading.

    ranker/     a log's requests as arrays, and the slates that any boosts give
    trial/      one plan with a holdout of creators, and its evaluation
    evidence/   what past periods show, from the ranker's log or from the creators' totals
    decide/     the next plan: what a view is worth, the limits, the boosts and the promise
    pacing/     the hourly correction of boosts

`inputs` reads what a run is given, `checks` compares it with the last week, and `record` writes the
decision down.
"""
