"""The one reader, from the user's sources to `Observations` and a `Forecast`.

`for_a_fit` finds out which variables and levels the sources hold. `new_fields` and `new_rows` are
told that by a fit's `Layout`. All read tables through `variables` and `rows`, and fields through
`sources`.
"""
