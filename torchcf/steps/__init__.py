"""The W step, the θ step and the local precoders."""
