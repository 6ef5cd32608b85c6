"""Precoders whose numbers belong to a drop, and whose power limits hold in the mean over its fading."""
