"""What any pair had seen at any instant, and the integrals of that. Start reading at `history.py`, then `plan.py`.

`audiences` says who hears an event, `integrals` adds that up, `fading` has the kernels, and `graph` walks the links.
It may use `trace`, and knows no model.
"""
