"""A central system for one charger that speaks OCPP 1.6J.

Only `server` and `session` load the libraries, so that a node without a charger does not pay for them.
"""
