"""Sliders: one view of a model, for a notebook and for a browser.

`view.js` draws, and sends its whole state at each change. A `Session` answers with the pictures'
numbers from a `Scene`. Only the carrier of those messages differs: `widget` or `server`.
"""
