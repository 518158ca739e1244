"""What a pair has seen, at an instant and integrated over time: kernels, streams, risk sets and the plan.

`audiences` says who hears an event, and `integrals` adds that up. It may use `data`, and knows no model.
"""
