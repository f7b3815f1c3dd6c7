"""Phase portraits: what can be known of a flow in two variables."""
