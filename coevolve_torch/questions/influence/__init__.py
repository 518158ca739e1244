"""Whether exposure causes what people do.

`influence` calls the rest in order: `exposures` counts, `mirror` tests, `share` estimates, `breakdowns` says where, and
`sentences` puts it in words. `association` is the test that does not remove common causes. It may use `fitting` and
`signals`, and no other question.
"""
