"""The errors in time: persistence, seasons and drift. Everything here works on plain arrays.

A model gives the distribution of the observations at one time. Its errors are taken apart into
modes, and each mode is a sum of white noise, two parts that persist, and a random walk.
docs/time.md has the model.
"""
