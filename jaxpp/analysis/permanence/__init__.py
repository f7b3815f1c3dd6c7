"""Whether every population recovers from any rarity.

`boundary` finds the `sets` on which some are absent, from `starts` in every face; `ratios` looks
closer where the rare ones' proportions matter. `invasion_graph` links the sets, `verdicts` decides,
and `trials` checks that against runs of the model.
"""
