"""Whether every species recovers from any rarity.

`boundary` finds the sets on which some are absent, `invasion_graph` links them, and `verdicts`
decides.
"""
