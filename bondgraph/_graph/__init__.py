"""Flattening a hierarchy of components into one bond graph and its acausal equations."""
