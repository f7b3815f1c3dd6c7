"""The five papers, redone on jaxpp's public interface. Run `python -m experiments`."""
