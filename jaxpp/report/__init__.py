"""`pp.analyze`: every analysis of one model, as a summary, as plain facts and as one HTML page.

`study` runs the analyses, `sections` describes each, and `page` builds the markup.
"""
