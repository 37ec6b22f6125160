"""`jaxalloc report`: the findings, their wording, and the page."""
