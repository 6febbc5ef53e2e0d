"""The two engines, behind one `ObservationModel`.

`stations` has the models that learn a free covariance at fixed sites, and `anywhere` the kernel
model. Code outside this package sees neither.
"""
