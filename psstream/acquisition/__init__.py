"""One description of a scan, from its header and first readouts, with the source of each part of it.

`fields` lists all that a scan can state, and `facts` has the rule by which it stands. `sorting` holds the
first readouts for a `survey`, and then gives each its `placement` in k-space and time. `series` takes those
of one slice, contrast and set: `frames` finds how they are marked, and `framing` or `binning` gathers them.
"""
